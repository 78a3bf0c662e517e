"""The whole deployment, fed by its own simulator profile, with real servers in place of containers."""

import json
import math
import re
import threading
import time
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import quote

import httpx
import psycopg
import pytest

from kneecast.messages import Pack
from kneecast.simulation import simulate_fleet
from kneecast.telemetry.trace import read_trace
from kneecast_services.bus import open_bus
from kneecast_services.feed import Feed
from kneecast_services.settings import Settings
from tests.deploy.stack import DEPLOY, OUR_SERVICES, Stack
from tests.support import wait_until
from tests.support.series_packs import NOMINAL_AH, series_pack

AWKWARD_ID = """O'Neil "7" \\ 100%41 $__timeFrom() {{x}} <b>電池"""
WEAK_ID = "bus-06-01"
PANELS = {
    f"{path.stem}: {panel['title']}": panel
    for path in sorted((DEPLOY / "grafana/dashboards").iterdir())
    for panel in json.loads(path.read_text())["panels"]
}


@pytest.fixture(scope="module")
def webhook():
    """A server whose `received` lists the path and the alerts of each notification from Alertmanager."""

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.received.append((self.path, body["alerts"]))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.received = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def stack(tmp_path_factory, webhook):
    with Stack(tmp_path_factory.mktemp("stack"), f"http://127.0.0.1:{webhook.server_port}") as stack:
        stack.start()
        send_a_leaking_pack(stack)
        bring_a_cell_to_its_knee(stack)
        yield stack


def send_a_leaking_pack(stack):
    settings, trace = Settings(kafka=stack.kafka.address), read_trace(series_pack(20, 6, leak={3: 0.004})[0].log)
    time_s = trace.start_s + round(time.time() - trace.start_s[-1])
    voltages_v = trace.voltage_v[:, None] + trace.deviation_v
    with closing(open_bus(settings).producer()) as producer:
        feed = Feed(producer, settings)
        feed.pack_record(Pack(pack_id="leaky", cohort="vans", nominal_capacity_ah=NOMINAL_AH))
        feed.pack("leaky", time_s, trace.current_a, voltages_v, soc_percent=trace.soc_percent)
        producer.flush()


def bring_a_cell_to_its_knee(stack):
    """Beside the simulator's packs, send lab cells to learn from, one with an awkward id, and one bad message."""
    settings, life_s, now_s = Settings(kafka=stack.kafka.address), simulate_fleet(1, seed=9)[0].eol_s, time.time()
    (cell,) = simulate_fleet(1, seed=9, start_s=round(now_s - 0.69 * life_s))
    with closing(open_bus(settings).producer()) as producer:
        feed = Feed(producer, settings)
        producer.send(settings.topics.telemetry, b"sim-000", b"not JSON")
        for ended in simulate_fleet(24, start_s=round(now_s) - 10_000_000):
            feed.cell(ended.record(now_s).model_copy(update={"pack_id": None}))
            feed.readings(ended.cell.cell_id, ended.readings(0, now_s))
        feed.cell(cell.cell.model_copy(update={"cell_id": AWKWARD_ID, "pack_id": "spare"}))
        young_s = now_s - 0.3 * life_s
        for span, reached in [
            ((0, young_s), "knee_state = 'ahead'"),
            ((young_s, now_s), "alert_state = 'knee_imminent'"),
        ]:
            feed.readings(AWKWARD_ID, cell.readings(*span))
            feed.samples(AWKWARD_ID, cell.samples(*span))
            producer.flush()
            query = f"SELECT cell_id FROM forecasts WHERE {reached}"
            wait_until(lambda query=query: {"cell_id": AWKWARD_ID} in stack.grafana_sql(query), reached, 180, every_s=1)


def ask(stack, target, text=""):
    """A panel's answer, with the variables filled in as Grafana fills them. Empty if it has no usable value."""
    if "rawSql" in target:
        return stack.grafana_sql(re.sub(r"\$\{\w+:percentencode\}", quote(text, safe=""), target["rawSql"]))
    series = stack.prometheus(target["expr"].replace("$__rate_interval", "5m"))
    return [one for one in series if math.isfinite(float(one["value"][1]))]


def test_prometheus_scrapes_every_service(stack):
    def ready():
        return {one["metric"]["job"] for one in stack.prometheus("kneecast_ready == 1")}

    wait_until(lambda: len(ready()) == len(OUR_SERVICES), "the first scrapes")
    assert ready() == {f"kneecast-{name}" for name in OUR_SERVICES}


def test_the_web_service_shows_the_fleet_to_those_with_its_token(stack):
    url, token = stack.url("web", 8000), stack.variables("web")["KNEECAST_WEB__TOKEN"]
    assert httpx.get(f"{url}/api/v1/forecasts").status_code == 401
    items = httpx.get(f"{url}/api/v1/forecasts", auth=("", token)).json()["items"]
    assert AWKWARD_ID in [item["cell_id"] for item in items]


def notifications(webhook, pack_id):
    return [(path, alerts) for path, alerts in webhook.received if alerts[0]["labels"].get("pack_id") == pack_id]


@pytest.mark.parametrize(
    ("pack_id", "cause", "cell_id"), [("spare", "knee_imminent", AWKWARD_ID), ("leaky", "self_discharge", "leaky-03")]
)
def test_a_knee_and_a_leak_reach_the_ticket_webhook_as_one_notification_each(stack, webhook, pack_id, cause, cell_id):
    [(path, [alert])] = wait_until(lambda: notifications(webhook, pack_id), "the ticket", 180)
    assert (path, alert["status"], alert["labels"]["alertname"]) == ("/tickets", "firing", "PackNeedsWorkshop")
    assert (alert["labels"]["cause"], alert["labels"]["cell_id"]) == (cause, cell_id)
    assert cell_id in alert["annotations"]["summary"]
    assert {path for path, _ in webhook.received} == {"/tickets"}

    # Nothing waits to be sent later: Prometheus has fired one alert for the pack, and the topic holds one message.
    assert len(stack.prometheus(f'max_over_time(ALERTS{{pack_id="{pack_id}", alertstate="firing"}}[1h])')) == 1
    settings = Settings(kafka=stack.kafka.address)
    published = [json.loads(message.value) for _, message in open_bus(settings).read(settings.topics.alerts, {})]
    assert [one["cell_id"] for one in published if one["pack_id"] == pack_id] == [cell_id]


def test_the_simulated_weak_cell_is_on_its_packs_ticket(stack):
    def reasons():
        fired = stack.prometheus('ALERTS{alertname="PackNeedsWorkshop", reasons=~".*low capacity.*"}')
        return [one["metric"]["reasons"] for one in fired]

    [of_its_pack] = wait_until(reasons, "the ticket", 180)
    assert f"low capacity in cell {WEAK_ID}" in of_its_pack


def empty_columns(answers):
    rows = [row for answer in answers for row in answer]
    return [column for column in rows[0] if all(row[column] is None for row in rows)]


def settled_answers(stack, target, texts):
    """A panel's answers once they are complete, or as they stand after the wait. A cell is listed before its dates."""
    answers = []

    def complete():
        answers[:] = [ask(stack, target, text) for text in texts]
        return all(answers) and not empty_columns(answers)

    with suppress(TimeoutError):  # the test's assertions name what is missing
        wait_until(complete, timeout_s=100, every_s=1)
    return answers


@pytest.mark.parametrize("name", PANELS)
def test_every_panel_has_data(stack, name):
    for target in PANELS[name]["targets"]:
        answers = settled_answers(stack, target, [AWKWARD_ID, WEAK_ID] if name.startswith("cell") else [""])
        assert all(answers)
        assert empty_columns(answers) == []
        if across := PANELS[name]["options"].get("xField"):
            for values in ([row[across] for row in answer] for answer in answers):
                assert values == sorted(set(values))  # or Grafana draws nothing


def test_grafana_judges_warranties_by_the_years_that_are_asked(stack):
    (target,) = PANELS["packs: End of life against the warranty"]["targets"]

    def verdicts(years):
        return {row["Ends under warranty"] for row in ask(stack, target, years)} - {"Not known"}

    assert (verdicts("0.01"), verdicts("50"), verdicts("'; --")) == ({"Unlikely"}, {"Very likely"}, verdicts(""))


def test_ids_stay_text_in_grafana(stack):
    (outlook,) = PANELS["cell: Outlook"]["targets"]
    (riskiest,) = PANELS["fleet: The 200 packs that end first"]["targets"]
    assert [row["Cell"] for row in ask(stack, outlook, AWKWARD_ID)] == [AWKWARD_ID]
    assert [row["Weakest cell"] for row in ask(stack, riskiest, "SPAR")] == [AWKWARD_ID]
    assert ask(stack, riskiest, "' OR ''='") == []
    assert ask(stack, outlook, "' OR ''='") == []
    assert [row["Cell"] for row in ask(stack, outlook, "spare")] == [AWKWARD_ID]
    assert len(ask(stack, outlook)) == 1


def test_the_chart_of_a_cell_without_check_ups_shows_its_derived_capacities(stack):
    settings = Settings(kafka=stack.kafka.address)
    (cell,) = simulate_fleet(1, seed=3, start_s=round(time.time()) - 200_000)
    with closing(open_bus(settings).producer()) as producer:
        feed = Feed(producer, settings)
        feed.cell(cell.cell.model_copy(update={"cell_id": "unchecked"}))
        feed.samples("unchecked", cell.samples(0, time.time()))
        producer.flush()
    (chart,) = PANELS["cell: State of health"]["targets"]

    def measured():
        return [row["Measured"] for row in ask(stack, chart, "unchecked") if row["Measured"]]

    assert wait_until(measured, "derived capacities", every_s=1)[0] == pytest.approx(1, abs=0.05)


def test_grafana_cannot_change_the_store(stack):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        stack.grafana_sql("DELETE FROM alerts RETURNING cell_id")


def test_services_log_json_without_secrets_and_stop_cleanly(stack):
    for name in ("simulator", *OUR_SERVICES):
        assert stack.processes[name].stop() == 0, stack.processes[name].output()
    for name in OUR_SERVICES:
        log = stack.processes[name].output()
        assert {json.loads(line)["level"] for line in log.splitlines()} <= {"info", "warning"}, log
        assert stack.variables("web")["KNEECAST_WEB__TOKEN"] not in log
        assert stack.variables("postgres")["POSTGRES_PASSWORD"] not in log
