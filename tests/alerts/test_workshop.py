"""Packs' alerts, from the store to the topic, the tickets, `alerts list` and the pages."""

import asyncio
import json
import re
import time
from dataclasses import replace

import httpx
import numpy as np
import pytest

import kneecast
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.model import train
from kneecast_services.corrections import facts, identities
from kneecast_services.store import schema
from kneecast_services.store.alerts.tickets import read_tickets
from kneecast_services.web.app import create_app
from tests.support.series_packs import DAY_S, START_S, series_pack


def faded(cell_id, last_soh, pack_id=None, days=900, until_s=None, cohort="default"):
    """A unit that was tested every 30 days, and has faded evenly."""
    time_s = (until_s or time.time() // 1) - DAY_S * np.arange(days, -1, -30)
    cell = Cell(cell_id=cell_id, pack_id=pack_id, nominal_capacity_ah=100, started_at_s=time_s[0], cohort=cohort)
    return CellHistory(cell, make_readings(time_s, np.linspace(100, 100 * last_soh, len(time_s))))


def worn_pack(pack_id, cells=4):
    return [faded(f"{pack_id}-{number:02}", 0.76 + number / 10_000, pack_id) for number in range(1, cells + 1)]


def visit(depot, *paths):
    async def get():
        transport = httpx.ASGITransport(create_app(depot.store, depot.settings))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return [(await client.get(path)).raise_for_status().text for path in paths]

    return asyncio.run(get())


def told(alerts):
    return [(alert.alert_id, alert.change, alert.summary) for alert in alerts]


@pytest.fixture(scope="module")
def leaking():
    return series_pack(20, 6, leak={3: 0.004}, resistance={5: 0.9})


LEAK, CONNECTION = "self-discharge in cell p-03", "high resistance in cell p-05"


def test_a_worn_pack_is_one_message_and_each_pack_keeps_its_ticket(depot):
    depot.put([cell for name in "abc" for cell in worn_pack(name)])
    assert len(depot.news()) == 3
    depot.put(worn_pack("big", 96))
    [alert] = depot.news()
    assert (alert.alert_id, alert.cell_id, alert.forecast.cell_id, alert.pack.cells) == ("big:p1", *["big-01"] * 2, 96)
    assert (alert.previous_state, alert.state, alert.pack_state) == ("healthy", "end_of_life", "end_of_life")
    assert depot.tickets() == [(name, f"at end of life (cell {name}-01)") for name in ("a", "b", "big", "c")]

    depot.correct(facts.set_facts, "big", {"retired_at_s": time.time() - 1})
    assert [(one.alert_id, one.state, one.retired) for one in depot.news()] == [("big:p2", "healthy", True)]
    assert len(depot.tickets()) == 3


def test_each_finding_is_told_once_and_is_acknowledged_by_itself(depot, leaking):
    depot.put([*worn_pack("a"), faded("lone", 0.7)])
    news = depot.news()
    assert sorted(alert.alert_id for alert in news) == ["a:p1", "lone:1"]
    news = []
    for day in range(14, 21):
        depot.put([one.until(START_S + day * DAY_S) for one in leaking])
        news += depot.news()
    assert sorted((alert.change, alert.summary) for alert in news) == [("finding", CONNECTION), ("finding", LEAK)]
    assert all(alert.cell_id == alert.finding.cell_id and alert.state == "healthy" for alert in news)
    assert depot.listed("cell_id", "cause") == [
        ("p-03", "self_discharge"),
        ("p-05", "high_resistance"),
        ("lone", "end_of_life"),
        ("a-01", "end_of_life"),
    ]
    assert depot.tickets()[1:] == [("p", f"{LEAK}; {CONNECTION}")]
    [packs] = visit(depot, "/packs?q=p-0")
    assert ("Self-discharge" in packs, ">Healthy<" in packs) == (True, False)

    depot.kneecast("alerts", "acknowledge", "p-03", "--note", "<b>booked")
    assert depot.tickets()[1:] == [("p", CONNECTION)]
    assert "but has high_resistance" in depot.kneecast("alerts", "acknowledge", "p", "--only", "sensor", fails=True)
    assert "must be one of" in depot.kneecast("alerts", "acknowledge", "p", "--only", "leak", fails=True)
    assert "no open alert" in depot.kneecast("alerts", "acknowledge", "p-01", fails=True)
    depot.kneecast("alerts", "acknowledge", "p", "--only", "high_resistance", "--note", "torqued")
    assert depot.tickets()[1:] == []
    assert depot.listed("cell_id", "acknowledged_note")[2:] == [("p-03", "<b>booked"), ("p-05", "torqued")]
    page, api, packs, cell = visit(depot, "/alerts", "/api/v1/alerts?q=p-0", "/packs", "/cell?id=p-03")
    assert all("&lt;b&gt;booked" in text and "Self-discharge in cell 3" in text for text in (page, cell))
    assert "Acknowledged: torqued" in packs
    assert {one["alert_id"] for one in json.loads(api)["items"]} == {alert.alert_id for alert in news}
    depot.kneecast("alerts", "acknowledge", "p", "--undo")
    assert (depot.tickets()[1:], depot.news()) == ([("p", f"{LEAK}; {CONNECTION}")], [])


def test_an_acknowledged_finding_gets_its_ticket_back_once_it_has_doubled(small_depot):
    mild, grave = (series_pack(30, 6, resistance={5: rise}) for rise in (0.9, 3))
    small_depot.put([one.until(START_S + 8 * DAY_S) for one in mild])
    small_depot.news()
    small_depot.kneecast("alerts", "acknowledge", "p", "--note", "next month")
    small_depot.put([one.until(START_S + 12 * DAY_S) for one in mild])
    assert (small_depot.news(), small_depot.tickets()) == ([], [])
    small_depot.put(grave)
    assert (small_depot.news(), small_depot.tickets()) == ([], [("p", CONNECTION)])


def test_a_finding_that_has_been_mended_ends_once(small_depot):
    def tighten(voltage_v, _):
        voltage_v[10 * 288 :, 1] = voltage_v[10 * 288 :, 0]

    mended, news = series_pack(70, 6, resistance={2: 0.9}, misread=tighten), []
    for day in range(7, 71, 7):
        small_depot.put([one.until(START_S + day * DAY_S) for one in mended])
        news += small_depot.news()
    found = "high resistance in cell p-02"
    assert told(news) == [("p:p1", "finding", found), ("p:p2", "finding_ended", f"ended: {found}")]
    assert (news[0].finding, small_depot.tickets(), small_depot.listed()) == (news[1].finding, [], [])


def test_a_worn_module_is_one_message(small_depot):
    small_depot.put(series_pack(12, 56, capacity=dict.fromkeys(range(15, 29), -0.12), per_module=14))
    assert told(small_depot.news()) == [("p:p1", "finding", "low capacity in module 2")]


def test_a_vehicle_with_only_its_extremes_has_a_ticket_even_as_a_lone_cell(small_depot):
    [car] = series_pack(20, 24, charge=np.linspace(-0.15, 0, 24), extremes=True)
    small_depot.put([replace(car, cell=car.cell.model_copy(update={"pack_id": None}))])
    [alert] = small_depot.news()
    assert (alert.alert_id, alert.pack_id, small_depot.tickets()) == ("p:p1", None, [("p", "imbalance")])
    small_depot.kneecast("alerts", "acknowledge", "p")
    assert small_depot.tickets() == []


def test_a_renamed_pack_keeps_its_alerts_and_notes_and_a_deleted_one_resolves_them(depot, leaking):
    depot.put(leaking + worn_pack("a"))
    depot.news()
    depot.kneecast("alerts", "acknowledge", "p", "--note", "booked")
    depot.correct(identities.rename, "p", "q")
    assert [(one.pack_id, one.change, one.finding.cell_id) for one in depot.news()] == [
        ("p", "finding_ended", "p-03"),
        ("p", "finding_ended", "p-05"),
        ("q", "finding", "q-03"),
        ("q", "finding", "q-05"),
    ]
    assert depot.listed("cell_id", "acknowledged_note") == [("a-01", None), ("q-03", "booked"), ("q-05", "booked")]
    depot.correct(identities.rename, "q", "p")
    depot.correct(identities.rename, "a", "b")
    assert [(one.pack_id, one.state) for one in depot.news()[4:]] == [("a", "healthy"), ("b", "end_of_life")]
    for name in "bp":
        depot.correct(identities.delete, name)
    assert [(one.pack_id, one.retired) for one in depot.news()] == [("b", True), ("p", True), ("p", True)]
    with depot.store.database.reading() as connection:
        assert connection.execute(schema.pack_alerts.select()).all() == []


def test_a_wrong_nominal_capacity_takes_its_alert_and_its_acknowledgement_with_it(small_depot):
    small_depot.put(worn_pack("a"))
    small_depot.news()
    small_depot.kneecast("alerts", "acknowledge", "a", "--note", "check it")
    assert "check it" in visit(small_depot, "/cell?id=a-02")[0]
    for nominal_ah, state, tickets in ((85, "healthy", 0), (100, "end_of_life", 1)):
        small_depot.correct(facts.set_facts, "a", {"nominal_capacity_ah": nominal_ah})
        assert ([alert.state for alert in small_depot.news()], len(small_depot.tickets())) == ([state], tickets)


def test_a_lone_cell_that_joins_a_pack_hands_its_alert_to_the_pack(small_depot):
    for pack_id, expected in (
        (None, [("x:1", "end_of_life")]),
        ("p", [("x:2", "healthy"), ("p:p1", "end_of_life")]),
        ("q", [("p:p2", "healthy"), ("q:p1", "end_of_life")]),
    ):
        small_depot.put([faded("x", 0.7, pack_id, until_s=START_S)])
        assert [(alert.alert_id, alert.state) for alert in small_depot.news()] == expected


@pytest.mark.parametrize("pack_id", ["car", None])
@pytest.mark.parametrize("has_model", [True, False])
def test_a_car_that_is_about_to_end_with_no_knee_is_not_called_healthy(small_depot, pack_id, has_model):
    cars = [faded("car", 0.803, pack_id), faded("young", 0.95)]
    small_depot.put(cars)
    if has_model:
        small_depot.store.models.add("default", train(cars), "for the test", activate=True)
    [alert] = small_depot.news()
    assert (alert.cell_id, alert.state) == ("car", "end_near")
    assert small_depot.tickets() == [("car", "near its end of life")]
    for page in visit(small_depot, "/pack?id=car", "/cell?id=car", "/packs?q=car"):
        assert ("Near its end" in page, ">Healthy<" in page) == (True, False)


def test_a_page_says_so_when_another_cell_than_the_alerts_now_ends_the_pack(small_depot):
    cells = worn_pack("bus")
    small_depot.put(cells)
    [alert] = small_depot.news()
    assert "This alert was raised for" not in visit(small_depot, "/pack?id=bus")[0]
    small_depot.put([faded("bus-09", 0.7, "bus")])
    small_depot.news()
    [page] = visit(small_depot, "/pack?id=bus")
    assert re.search(rf"This alert was raised for .*id={alert.cell_id}.* is another, .*id=bus-09", page)


def test_a_car_that_falls_silent_is_warned_of_once_it_is_overdue(small_depot):
    until_s = time.time() // 1 - 3000 * DAY_S
    cars = [faded("car", 0.9, "car", until_s=until_s)]
    small_depot.put(cars)
    small_depot.store.models.add("default", train(cars), "for the test", activate=True)
    with small_depot.store.database.writing() as connection:
        connection.execute(schema.cells.update().values(silent=True))
    assert small_depot.news(clock=lambda: until_s + DAY_S) == []
    assert small_depot.listed("pack_id", "cause") == [("car", "overdue")]
    # More of its past may be on the way, so the ticket waits.
    assert [len(read_tickets(small_depot.store.database, time.time() + wait_s)) for wait_s in (0, DAY_S)] == [0, 1]
    assert [alert.state for alert in small_depot.news()] == ["end_near"]
    assert small_depot.listed("pack_id", "cause") == [("car", "end_near")]


@pytest.mark.long
def test_the_real_cars_make_the_workshop_list(small_depot, shared_data):
    for car, nominal_ah in (("car1", 120), ("car2", 120), ("car4", 135)):
        log = kneecast.read(shared_data / "cars" / f"{car}.parquet")
        small_depot.put(
            kneecast.histories_from_frames(None, log.telemetry, log.cells.assign(nominal_capacity_ah=nominal_ah))
        )
    assert len(small_depot.news()) == 3
    assert small_depot.listed("pack_id", "summary") == [
        ("car2", "self-discharge in cell car2-82"),
        ("car2", "imbalance"),
        ("car1", "imbalance (lowest cell car1-10)"),
    ]
