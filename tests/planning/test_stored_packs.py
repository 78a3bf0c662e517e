"""Pack forecasts in the store, on their topic and in the commands."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from sqlalchemy import func, select

from kneecast.model import train
from kneecast.planning import Warranty, forecast_packs, plan_replacements, warranty_risks
from kneecast_services.bus import open_bus
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.cli.app import main
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings, Topics
from kneecast_services.store import open_store, schema
from kneecast_services.store.forecasting import packs
from tests.model.cells import capacity_fleet
from tests.support.streams import put_histories

SMALL_BATCHES = Settings(forecast_batch=2)


@pytest.fixture(scope="module")
def lives():
    made = capacity_fleet(24, readings=40)
    for life in made:  # the store keeps times to the millisecond
        life.readings["time_s"] = life.readings["time_s"].round()
    return made


@pytest.fixture(scope="module")
def model(lives):
    return train(lives[12:])


@pytest.fixture
def store(store_url, model):
    with open_store(store_url, create=True) as opened:
        opened.models.add("default", model, "for the test", activate=True)
        yield opened


def fleet(lives, readings, **record):
    """Three packs whose cells interleave, and two lone cells."""
    return [
        replace(
            life,
            readings=life.readings[:readings],
            cell=life.cell.model_copy(
                update={"pack_id": f"p{n % 3}" if n < 10 else None, "labels": {"site": "ab"[n % 3 == 0]}} | record
            ),
        )
        for n, life in enumerate(lives[:12])
    ]


def work(forecaster):
    while forecaster.step():
        pass


def last_on(bus, topic="kneecast.packs"):
    return {message.key.decode(): message.value and json.loads(message.value) for _, message in bus.read(topic, {})}


def from_the_library(model, histories):
    made = forecast_packs(model.forecast(histories, version="1"), [history.cell for history in histories])
    return {pack.pack_id: pack.model_dump(mode="json") for pack in made}


def test_packs_follow_their_cells_as_they_age_move_and_retire(store, lives, model):
    bus, lone = MemoryBus(), [life.cell.cell_id for life in lives[10:12]]
    forecaster = Forecaster(SMALL_BATCHES, store, bus)
    for histories, emptied in (
        (fleet(lives, 12), []),
        (fleet(lives, 20), []),
        (fleet(lives, 20, pack_id="p1"), ["p0", "p2", *lone]),
        (fleet(lives, 20, pack_id="p1", retired_at_s=1), ["p0", "p2", *lone]),
    ):
        put_histories(store, histories)
        work(forecaster)
        expected = from_the_library(model, histories)
        assert last_on(bus) == expected | dict.fromkeys(emptied)
        stored = {pack.pack_id: pack.model_dump(mode="json") for pack in packs.packs_by_risk(store.database)}
        assert stored == {pack_id: pack for pack_id, pack in expected.items() if not pack["retired"]}


def test_a_cell_stored_while_its_pack_is_being_forecast_is_not_missed(postgres_url, lives, model, monkeypatch):
    with open_store(postgres_url, create=True) as store, ThreadPoolExecutor(1) as pool:
        store.models.add("default", model, "for the test", activate=True)
        put_histories(store, fleet(lives, 12))
        Forecaster(Settings(), store).forecast_due()
        put_packs, rival = packs.put_packs, []

        def after_a_rival_stores_newer_cells(*arguments):
            if not rival:
                put_histories(store, fleet(lives, 20))
                rival.append(pool.submit(Forecaster(Settings(), store).forecast_due))
                threading.Event().wait(0.7)
            return put_packs(*arguments)

        monkeypatch.setattr(packs, "put_packs", after_a_rival_stores_newer_cells)
        Forecaster(Settings(), store).catch_up(0)
        assert rival[0].result() == 12
        work(Forecaster(Settings(), store, bus := MemoryBus()))
    assert last_on(bus) == from_the_library(model, fleet(lives, 20))


def test_two_forecasters_leave_the_compacted_topic_as_one_would(postgres_url, kafka, lives, model):
    topics = Topics(forecasts="two.forecasts", packs="two.packs", alerts="two.alerts", partitions=1)
    settings, fed = Settings(kafka=kafka.address, topics=topics, forecast_batch=2), threading.Event()

    def run(forecaster):
        while not fed.is_set():
            forecaster.step() or fed.wait(0.02)
        work(forecaster)
        forecaster.close()

    with open_store(postgres_url, create=True) as store, ThreadPoolExecutor(2) as pool:
        store.models.add("default", model, "for the test", activate=True)
        running = [pool.submit(run, Forecaster(settings, store, open_bus(settings))) for _ in range(2)]
        try:
            for readings in range(12, 21, 2):
                put_histories(store, fleet(lives, readings))
                fed.wait(0.1)
        finally:
            fed.set()
        for worker in running:
            worker.result()
    assert last_on(open_bus(settings), topics.packs) == from_the_library(model, fleet(lives, 20))


def test_without_kafka_the_outbox_keeps_no_copies_and_a_later_kafka_misses_nothing(store, lives, model):
    for readings in (12, 20, 30, 40):
        put_histories(store, histories := fleet(lives, readings))
        Forecaster(Settings(), store).catch_up(12)
    with store.database.reading() as connection:
        notes = connection.scalars(select(schema.outbox.c.body).where(schema.outbox.c.kind != "alert")).all()
        tables = schema.alerts, schema.pack_alerts
        alerts = sum(connection.scalar(select(func.count()).select_from(table)) for table in tables)
    assert notes == [""] * 17

    work(Forecaster(Settings(), store, bus := MemoryBus()))
    latest = {one.cell_id: one.model_dump(mode="json") for one in model.forecast(histories, version="1")}
    assert last_on(bus, "kneecast.forecasts") == latest
    assert last_on(bus) == from_the_library(model, histories)
    assert len(list(bus.read("kneecast.alerts", {}))) == alerts > 6


def test_the_commands_bring_the_store_up_to_date_and_agree_with_the_library(store, store_url, lives, model, capsys):
    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as exit_:
            main([*arguments, "--store", store_url])
        assert exit_.value.code == code
        printed = capsys.readouterr()
        return [json.loads(line) for line in printed.out.splitlines()] if "--json" in arguments else "".join(printed)

    put_histories(store, histories := fleet(lives, 20))
    fleet_now = model.forecast(histories, version="1"), [history.cell for history in histories]
    assert {pack["pack_id"]: pack for pack in run("packs", "--json")} == from_the_library(model, histories)

    lines = run("plan", "--json", "--period-days", "10", "--periods", "3", "--by", "site")
    plans = plan_replacements(*fleet_now, period_days=10, periods=3, by="site")
    expected = [period.model_dump() | {"group": plan.group} for plan in plans for period in plan.periods]
    assert [{name: line[name] for name in expected[0]} for line in lines] == expected
    assert {line["group"] for line in lines} == {"a", "b"}

    risks = warranty_risks(*fleet_now, Warranty(0.85, until_s=6e6))
    assert run("warranty", "--json", "--soh", "0.85", "--until", "6e6") == [risk.model_dump() for risk in risks]

    assert "Weakest cell" in run("packs", "--pack", "p1")
    assert "Running total" in run("plan")
    assert "Expected claims" in run("warranty", "--until", "6e6")
    assert "neither a date" in run("plan", "--as-of", "31/01/2027", code=2)
    assert "lab clock" in run("plan", "--as-of", "2027-01-31", code=2)
