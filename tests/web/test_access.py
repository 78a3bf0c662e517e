import pytest

from kneecast_services.store import open_store
from tests.support import run_kneecast, servers
from tests.web.fleet import serving

TOKEN = "sésame: 42"


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "localhost.example"])
def test_beyond_loopback_it_refuses_to_start_without_a_token(host, tmp_path):
    done = run_kneecast("serve", "--host", host, check=False, cwd=tmp_path)
    assert done.returncode == 2
    assert "KNEECAST_WEB__TOKEN" in done.stderr


def test_a_token_guards_all_but_the_probes(sqlite_fleet, tmp_path):
    with serving(sqlite_fleet, tmp_path, KNEECAST_WEB__TOKEN=TOKEN) as site:
        for path in ("/", "/cell?id=sim-000", "/api/v1/forecasts", "/api/v1/forecasts.csv", "/openapi.json"):
            for offered in ("", "Bearer", "Bearer wrong", "Basic !", "Basic Og==", TOKEN):
                assert site.get(path, headers={"Authorization": offered.encode()}).status_code == 401
            assert site.get(path, headers={"Authorization": f"Bearer {TOKEN}".encode()}).status_code == 200
            assert site.get(path, auth=("anyone", TOKEN), headers={"Host": "fleet.example"}).status_code == 200
        for path in ("/healthz", "/readyz", "/metrics"):
            assert "sim-" not in site.get(path).raise_for_status().text
    assert "same: 42" not in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:1", 200), ("[::1]:1", 200), ("127.0.0.1", 200), ("127.0.0.1.example", 403), ("[", 403)],
)
def test_without_a_token_it_answers_only_as_localhost(sqlite_site, host, status):
    assert sqlite_site.get("/api/v1/summary", headers={"Host": host}).status_code == status


def test_a_taken_port_is_explained(sqlite_site, sqlite_fleet, tmp_path):
    taken = run_kneecast("serve", "--store", sqlite_fleet, "--port", sqlite_site.base_url.port, check=False)
    assert "already in use" in taken.stderr


def test_it_outlasts_its_database(tmp_path):
    with servers.Postgres() as postgres:
        open_store(url := postgres.new_database()).close()
        with serving(url, tmp_path) as site:
            paths = ("/healthz", "/readyz", "/", "/api/v1/forecasts.csv")
            postgres.stop()
            assert [site.get(path).status_code for path in paths] == [200, 503, 503, 503]
            assert 'kneecast_ready{service="web"} 0' in site.get("/metrics").text
            postgres.start()
            assert [site.get(path).status_code for path in paths] == [200] * 4
