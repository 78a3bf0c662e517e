import asyncio
import html
import re

import httpx
import pytest

from kneecast.history import make_readings
from kneecast.messages import Cell
from kneecast_services.cli.app import main
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.web.app import create_app
from tests.support import run_kneecast, servers
from tests.support.processes import ROOT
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


def test_composes_public_token_does_not_admit_a_foreign_host(tmp_path):
    [token] = re.findall(r"WEB_TOKEN:-(.*)}", (ROOT / "docker-compose.yml").read_text())
    with open_store(tmp_path / "store.db", create=True) as store:
        app = create_app(store, Settings(web={"token": token}))
        for host, password, status in (
            ("localhost", token, 200),
            ("localhost", "", 401),
            ("fleet.example", token, 403),
        ):
            assert asyncio.run(get(app, "/api/v1/summary", host, auth=("", password))).status_code == status


async def get(app, path, host="localhost", **options):
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url=f"http://{host}") as client:
        return await client.get(path, **options)


def test_a_label_with_control_characters_stays_plain_text(tmp_path, capsys):
    name, value = "si\tte", "a\x1b[2J\nb"
    with open_store(location := tmp_path / "store.db", create=True) as store:
        with store.writer() as writer:
            writer.put_cells([Cell(cell_id="a", labels={name: value})])
            writer.add_readings({"a": make_readings([0, 86_400, 172_800], [1, 0.99, 0.98])})
        Forecaster(Settings(), store).catch_up(1)
        app = create_app(store, Settings())
        links = re.findall(r'href="\.?/?([^"]*%09[^"]*)"', asyncio.run(get(app, "/compare")).text)
        assert links
        for link in [*links, "compare?by=si%09te", "plan?by=si%09te"]:
            assert asyncio.run(get(app, "/" + html.unescape(link))).status_code == 200
    for command in ("forecast", "plan"):
        with pytest.raises(SystemExit, match="0"):
            main([command, "--by", name, "--store", str(location)])
        assert "a?[2J?b" in capsys.readouterr().out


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
