"""A lone cell's pack follows it through every correction: in the store, on the topic, in the API and on the pages."""

import asyncio
import json
from pathlib import Path

import httpx
import numpy as np
import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import MetaData, select

from kneecast.history import make_readings
from kneecast.messages import Cell
from kneecast.planning.packs import NAMESAKE_SUFFIX
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.cli.app import main
from kneecast_services.corrections import facts, identities, replacing
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store, schema
from kneecast_services.store.engines.database import Database
from kneecast_services.store.forecasting import packs
from kneecast_services.web.app import create_app
from tests.planning.made import at
from tests.planning.test_stored_packs import last_on, work

NAMESAKE = "bus" + NAMESAKE_SUFFIX


def put(store, pack_ids):
    """Cells with ten check-ups each, in the given packs."""
    readings = make_readings(at(10 * np.arange(10)), np.linspace(1, 0.9, 10))
    with store.writer() as writer:
        writer.put_cells(
            Cell(cell_id=cell_id, pack_id=pack_id, nominal_capacity_ah=1, labels={"own": f"of {cell_id}"})
            for cell_id, pack_id in pack_ids.items()
        )
        writer.add_readings(dict.fromkeys(pack_ids, readings))


def get(store, path, **parameters):
    async def visit():
        transport = httpx.ASGITransport(create_app(store, Settings.model_construct()))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return (await client.get(path, params=parameters)).raise_for_status()

    answer = asyncio.run(visit())
    return answer.json() if path.startswith("/api") else answer.text


@pytest.fixture
def store(store_url):
    with open_store(store_url, create=True) as opened:
        yield opened


@pytest.fixture
def sizes(store):
    """Lets the forecaster work, and gives the size of each pack in service, on which all outputs must agree."""
    forecaster = Forecaster(Settings(), store, bus := MemoryBus())

    def settled():
        work(forecaster)
        sent = {name: pack["cells"] for name, pack in last_on(bus).items() if pack and not pack["retired"]}
        assert {pack.pack_id: pack.cells for pack in packs.packs_by_risk(store.database)} == sent
        assert {pack["pack_id"]: pack["cells"] for pack in get(store, "/api/v1/packs")["items"]} == sent
        assert [risk["pack_id"] for risk in get(store, "/api/v1/warranty", years=8)["items"]] == sorted(sent)
        assert get(store, "/api/v1/plan")[0]["in_service"] == get(store, "/packs").count('href="pack?id=') == len(sent)
        return sent

    return settled


def test_it_follows_its_cell_through_corrections_and_into_and_out_of_a_pack(store, sizes):
    put(store, {"a": None, "b": None, "c": None, "bus-01": "bus"})
    assert sizes() == {"a": 1, "b": 1, "c": 1, "bus": 1}
    assert get(store, "/api/v1/forecasts/a")["pack_id"] is None
    identities.rename(store, "a", "van")
    identities.delete(store, "b")
    assert sizes() == {"van": 1, "c": 1, "bus": 1}
    put(store, {"c": "bus"})
    assert sizes() == {"van": 1, "bus": 2}
    put(store, {"c": None})
    replacing.replace(store, "van", str(at(45)), old_id="old")
    assert sizes() == {"van": 1, "c": 1, "bus": 1}
    assert get(store, "/api/v1/packs/old")["forecast"]["retired"]
    facts.retire(store, "c", str(at(95)))
    assert sizes() == {"van": 1, "bus": 1}


def test_it_stays_apart_from_a_pack_of_the_same_id_for_as_long_as_there_is_one(store, store_url, sizes, capsys):
    put(store, {"bus": None})
    assert sizes() == {"bus": 1}
    put(store, {"x": "bus", "y": "bus"})
    assert sizes() == {"bus": 2, NAMESAKE: 1}
    for pack_id, cell_ids in (("bus", ["x", "y"]), (NAMESAKE, ["bus"])):
        assert [cell["cell_id"] for cell in get(store, f"/api/v1/packs/{pack_id}")["cells"]] == cell_ids
    assert [pack["pack_id"] for pack in get(store, "/api/v1/packs", label="of bus")["items"]] == [NAMESAKE]
    assert "A pack of one" in get(store, "/pack", id=NAMESAKE)
    for choice in (["--pack", "bus (cell)"], ["--label", "of bus"]):
        with pytest.raises(SystemExit):
            main(["packs", "--json", "--store", store_url, *choice])
        assert json.loads(capsys.readouterr().out)["pack_id"] == NAMESAKE

    identities.rename(store, "bus", "tram", "pack")
    assert sizes() == {"tram": 2, "bus": 1}
    put(store, {"z": "van", "van": None})
    identities.delete(store, "van", "cell")
    assert sizes() == {"tram": 2, "bus": 1, "van": 1}


def test_a_packs_total_voltage_is_not_counted_once_it_has_cells(store, sizes):
    put(store, {"bus": "bus"})
    assert sizes() == {"bus": 1}
    put(store, {"bus-01": "bus", "bus-02": "bus"})
    assert sizes() == {"bus": 2}
    assert "not counted as a cell" in get(store, "/pack", id="bus")


def test_every_vehicle_of_a_real_fleet_is_a_pack(shared_data, tmp_path, capsys):
    location = str(tmp_path / "store.db")
    for arguments in (["import", str(shared_data / "fleets/deng-ev-weekly")], ["packs", "--json"]):
        capsys.readouterr()
        with pytest.raises(SystemExit, match="0"):
            main([*arguments, "--store", location])
    listed = sorted(json.loads(line)["pack_id"] for line in capsys.readouterr().out.splitlines())
    assert listed == [f"eu500-{number:02d}" for number in range(1, 21)]
    with open_store(location) as store:
        assert get(store, "/packs").count('href="pack?id=') == 20


def test_a_store_of_the_second_release_gets_its_packs_of_one_without_new_data(store_url, tmp_path):
    older, tables = Database(store_url, create=True, transaction_timeout_s=60), MetaData()
    with open_store(str(tmp_path / "source.db"), create=True) as source, older.writing() as connection:
        put(source, {"a": None, "b": None, "bus-01": "bus"})
        work(Forecaster(Settings(), source))
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(packs.__file__).parents[1] / "migrations"))
        command.upgrade(config, "0006")
        tables.reflect(connection)
        with source.database.reading() as reading:
            for table in (schema.cells, schema.forecasts, schema.pack_forecasts):
                old = tables.tables[table.name]
                rows = reading.execute(select(*(table.c[name] for name in old.c.keys()))).mappings()  # noqa: SIM118
                connection.execute(old.insert(), [dict(row) for row in rows if row["pack_id"] in (None, "bus")])
    older.close()

    with open_store(store_url) as upgraded:
        assert get(upgraded, "/api/v1/plan")[0]["in_service"] == get(upgraded, "/api/v1/packs")["total"] == 3
        assert get(upgraded, "/packs").count("Waiting for the forecaster") == 2
        assert 'href="pack?id=b"' in get(upgraded, "/packs", limit=1, offset=2)
        Forecaster(Settings(), upgraded).catch_up(0)
        assert {pack.pack_id for pack in packs.packs_by_risk(upgraded.database)} == {"a", "b", "bus"}
