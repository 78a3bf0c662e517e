"""Corrections beside a running ingestor, on both kinds of store. Each must outlast a crash and a replay."""

import json
import threading
import time

import numpy as np
import pytest
from sqlalchemy import select

from kneecast.errors import BadInput
from kneecast.history import make_readings
from kneecast.messages import Cell, Pack
from kneecast.telemetry import WINDOW_S
from kneecast_services.corrections import acknowledging, facts, identities, readings, replacing
from kneecast_services.retention import prune
from kneecast_services.settings import Retention
from kneecast_services.store import open_store, schema
from kneecast_services.store.alerts.tickets import count_acknowledged, count_weak_cells
from kneecast_services.store.alerts.workshop import workshop_list
from kneecast_services.store.corrections import lives
from kneecast_services.store.forecasting.packs import read_packs
from kneecast_services.store.progress import partitions
from tests.corrections.fleet import DAY_S, OLD, START_S, SWAP_S, Fleet
from tests.health.packs import pack as made_up_pack
from tests.support.streams import put_histories


def test_a_replaced_cell_starts_a_new_life_and_keeps_the_old_one(fleet):
    fleet.dead_cell()
    fleet.stream("a", 18, 19.9)  # its last window is still open
    fleet.settle()
    assert fleet.states() == {"a": "end_of_life"}

    said = fleet.make(replacing.replace, "a", str(SWAP_S))
    assert "from end_of_life to healthy" in said
    fleet.stream("a", 20.1, 21.6)
    fleet.report("a", 21, [0.99, 0.98])
    fleet.assert_replay_changes_nothing()

    old, new = fleet.store.history("a" + OLD), fleet.store.history("a")
    assert (len(old.readings), len(old.windows), old.cell.retired_at_s) == (20, 4, SWAP_S)
    assert (len(new.readings), len(new.windows), new.start_s) == (2, 3, SWAP_S)
    assert fleet.store.forecasts.get("a" + OLD).eol.observed
    assert fleet.alerts() == [("a:1", "end_of_life"), ("a:2", "healthy")]
    with pytest.raises(BadInput, match="already replaced"):
        fleet.make(replacing.replace, "a", str(SWAP_S - DAY_S))


def test_a_pack_is_replaced_renamed_and_deleted_while_it_streams(fleet):
    fleet.feed.pack_record(Pack(pack_id="bus", nominal_capacity_ah=100, started_at_s=START_S))
    fleet.stream_pack(18, 21.2)
    fleet.settle()
    assert "Neither has 12.0 hours" in fleet.make(replacing.replace, "bus", str(SWAP_S + 3600))
    fleet.make(identities.rename, "bus", "van")
    fleet.make(facts.set_facts, "van", {"cohort": "new", "labels": {"site": "north"}})
    fleet.make(readings.remove, "van", "2024-09-20")
    fleet.stream_pack(21.2, 22.6)
    fleet.assert_replay_changes_nothing()

    assert fleet.store.cell_ids() == [f"bus{OLD}-01", f"bus{OLD}-02", "van-01", "van-02"]
    old, new = fleet.store.history(f"bus{OLD}-02"), fleet.store.history("van-02")
    assert (old.cell.pack_id, old.cell.cohort, len(old.readings), len(old.windows)) == (f"bus{OLD}", "default", 3, 4)
    assert (new.cell.pack_id, new.cell.cohort, len(new.readings), len(new.windows)) == ("van", "new", 1, 4)
    assert (old.start_s, new.start_s, new.cell.nominal_capacity_ah) == (START_S, SWAP_S + 3600, 100)
    packs = dict(fleet.published("packs"))
    assert (packs["bus"], packs["van"]["labels"], packs["bus" + OLD]["retired"]) == (None, {"site": "north"}, True)

    fleet.make(identities.delete, "van")
    fleet.stream_pack(22.6, 24)
    fleet.assert_replay_changes_nothing()
    assert fleet.store.cell_ids() == [f"bus{OLD}-01", f"bus{OLD}-02"]
    assert dict(fleet.published("packs"))["van"] is None
    with fleet.store.database.reading() as connection:
        assert not read_packs(connection, ["van", "bus"])


def test_a_renamed_cell_keeps_its_open_window_its_alert_and_its_newer_record(fleet):
    fleet.dead_cell()
    fleet.stream("a", 18, 18.7)
    fleet.settle()
    fleet.make(acknowledging.acknowledge, "a", "on order")
    fleet.make(identities.rename, "a", "b")
    fleet.stream("a", 18.7, 19.6)
    fleet.feed.cell(Cell(cell_id="b", nominal_capacity_ah=1.01))
    fleet.run()
    fleet.feed.cell(Cell(cell_id="a", nominal_capacity_ah=1))
    fleet.assert_replay_changes_nothing()

    (history,) = fleet.store.histories()
    assert (history.cell.cell_id, history.cell.nominal_capacity_ah) == ("b", 1.01)
    assert [window.covered_s for window in history.windows] == pytest.approx([WINDOW_S] * 3)
    assert fleet.alerts() == [("a:1", "end_of_life"), ("a:2", "healthy"), ("b:2", "end_of_life")]
    assert dict(fleet.published("forecasts"))["a"] is None
    assert count_acknowledged(fleet.store.database) == {("default", "end_of_life"): 1}

    fleet.make(identities.rename, "b", "a")
    fleet.settle()
    assert fleet.store.cell_ids() == ["a"]
    assert len(dict(fleet.alerts())) == len(fleet.alerts()) == 5


def test_a_deleted_cell_leaves_no_row_and_stays_out_until_its_id_is_reused(fleet):
    fleet.dead_cell()
    fleet.stream("a", 18, 18.7)
    fleet.settle()
    fleet.make(identities.delete, "a")
    fleet.stream("a", 18.7, 19.6)
    fleet.settle()
    with fleet.store.database.reading() as connection:
        assert not any(connection.execute(select(key)).all() for key in lives.keys_of("cell"))
        assert not any(partitions.read_states(connection, each) for each in partitions.epochs(connection))
    assert fleet.published("cells")[-1] == fleet.published("forecasts")[-1] == ("a", None)
    fleet.assert_replay_changes_nothing()
    assert "before" in fleet.make(identities.delete, "a")

    fleet.make(identities.reuse, "a", str(SWAP_S))
    fleet.run()
    fleet.feed.cell(Cell(cell_id="a", nominal_capacity_ah=1))
    fleet.report("a", 20, np.linspace(1, 0.75, 15))
    fleet.stream("a", 20, 20.6)
    fleet.assert_replay_changes_nothing()
    history = fleet.store.history("a")
    assert (len(history.readings), len(history.windows)) == (15, 1)
    assert fleet.alerts() == [("a:1", "end_of_life"), ("a:2", "healthy"), ("a:3", "end_of_life")]


def test_a_corrected_reading_moves_the_alert_at_once_and_ends_its_acknowledgement(fleet):
    fleet.feed.cell(Cell(cell_id="a", nominal_capacity_ah=1))
    fleet.report("a", 0, [0.9, 0.86, 0.83, 0.78])
    fleet.settle()
    fleet.make(acknowledging.acknowledge, "a", "check the rig")
    said = fleet.make(readings.correct, "a", "2024-09-02", capacity_ah=0.815)
    assert "from 0.78 Ah to 0.815 Ah" in said
    assert (fleet.states(), count_acknowledged(fleet.store.database)) == ({"a": "healthy"}, {})
    fleet.make(readings.remove, "a", str(START_S))
    fleet.assert_replay_changes_nothing()
    assert fleet.store.history("a").readings["capacity_ah"].tolist() == [0.86, 0.83, 0.815]
    with pytest.raises(BadInput, match="the nearest is 2024-09-02T00:00:00Z"):
        fleet.make(readings.remove, "a", "2024-09-09")


def test_a_weak_cell_with_no_alert_can_be_acknowledged(fleet):
    put_histories(fleet.store, made_up_pack(10, [1, 1, 0.86, 1]))
    fleet.settle()
    assert count_weak_cells(fleet.store.database) == {"default": 1}
    assert "low capacity in cell p-03" in fleet.make(acknowledging.acknowledge, "p", "on order")
    assert count_weak_cells(fleet.store.database) == {}
    with fleet.store.database.reading() as connection:
        assert [(one.cell_id, one.acknowledged_note) for one in workshop_list(connection)["p"]] == [
            ("p-03", "on order")
        ]


def test_set_facts_outrank_records_until_they_are_unset(fleet):
    fleet.dead_cell()
    fleet.settle()
    assert "to healthy" in fleet.make(facts.set_facts, "a", {"nominal_capacity_ah": 0.9})
    fleet.assert_replay_changes_nothing()
    assert "to end_of_life" in fleet.make(facts.set_facts, "a", {}, ["nominal_capacity_ah"])
    assert "to healthy" in fleet.make(facts.retire, "a", str(SWAP_S))
    fleet.assert_replay_changes_nothing()
    assert "to end_of_life" in fleet.make(facts.retire, "a", undo=True)
    with pytest.raises(BadInput, match="nominal_capacity_ah"):
        fleet.make(facts.set_facts, "a", {"nominal_capacity_ah": -1})
    with pytest.raises(BadInput, match="give a date"):
        fleet.make(facts.retire, "a", "36h")


def test_merged_windows_are_shared_out_by_a_replacement(tmp_path):
    with Fleet(tmp_path, None) as fleet:
        fleet.stream("a", -30, 39)
        fleet.settle()
        prune(fleet.store, Retention(keep_windows_days=7))
        before = fleet.store.history("a").windows
        assert len(before) < 100
        fleet.make(replacing.replace, "a", str(START_S - 20 * DAY_S + 60), "old")
        fleet.assert_replay_changes_nothing()
        old_s, new_s = (sum(each.covered_s for each in fleet.store.history(name).windows) for name in ("old", "a"))
        assert (old_s, old_s + WINDOW_S + new_s) == (10 * DAY_S, sum(each.covered_s for each in before))


def test_a_correction_waits_for_a_writer_and_takes_in_what_it_wrote(postgres_url, monkeypatch):
    monkeypatch.setattr("kneecast_services.store.engines.database._TURN_S", 0.1)
    with open_store(postgres_url) as store:
        with store.writer() as writer:
            writer.put_cells([Cell(cell_id="a")])
        renaming = threading.Thread(target=identities.rename, args=(store, "a", "b"))
        with store.writer() as writer:
            renaming.start()
            time.sleep(0.5)
            assert store.cell_ids() == ["a"]
            writer.add_readings({"a": make_readings([5], [1.0])})
        renaming.join()
        assert (store.cell_ids(), len(store.history("b").readings)) == (["b"], 1)


def test_every_table_that_names_a_cell_or_a_pack_is_provided_for():
    """Add a new table to `lives.SPLIT_BY_TIME`, or name it here once replacing and swapping treat it rightly."""
    named = {table for table in schema.metadata.sorted_tables if {"cell_id", "pack_id"} & set(table.c.keys())}
    moved = {key.table for kind in ("cell", "pack") for key in lives.keys_of(kind)}
    assert named == moved | set(lives.OF_SENT_IDS)
    split = {table for tables in lives.SPLIT_BY_TIME.values() for table in tables}
    assert {table.name for table in moved - split} == {
        *("cells", "forecasts", "forecast_history", "alerts", "roll_ups", "imports"),
        *("pack_records", "pack_facts", "pack_forecasts", "pack_summaries", "work_lists", "packs_due"),
    }


def test_the_commands_beside_imports(tmp_path, kneecast):
    rows = [f"{cell_id},{day * DAY_S},{1 - day / 40}" for cell_id in "abc" for day in range(12)]
    (tmp_path / "capacity.csv").write_text("\n".join(["cell_id,time_s,capacity_ah", *rows]))
    kneecast("import", "capacity.csv")
    assert "end_of_life" in kneecast("alerts", "list")
    kneecast("alerts", "acknowledge", "c", "--note", "[red]spare")
    assert "[red]spare" in kneecast("alerts", "list")
    kneecast("readings", "correct", "a", "--at", "2d", "--capacity", "0.96")
    kneecast("readings", "remove", "a", "--at", "86400")
    assert "12 readings; add --yes" in kneecast("cells", "delete", "b", status=2)
    kneecast("cells", "delete", "b", "--yes")
    kneecast("cells", "rename", "c", "d")
    kneecast("cells", "replace", "d", "--at", "6d")
    kneecast("cells", "set", "d", "--label", "site=north")
    assert "renamed to d" in kneecast("cells", "retire", "c", status=2)
    with open_store("kneecast.db") as store, store.writer() as writer:
        writer.add_readings({"a": make_readings([20 * DAY_S], [0.7])})

    said = kneecast("import", "capacity.csv", "--replace")
    assert "left out the deleted cells 'b'" in said
    listed = json.loads(kneecast("readings", "list", "a", "--json"))
    assert [(each["capacity_ah"], each["state"]) for each in listed[1:3]] == [(None, "removed"), (0.96, "corrected")]
    with open_store("kneecast.db") as store:
        assert {each.cell.cell_id: len(each.readings) for each in store.histories()} == {
            "a": 12,
            "d": 6,
            "d@518400s": 6,
        }
    assert "north" in kneecast("export", "cells")
    assert "Renamed cell c to d" in kneecast("cells", "log")
