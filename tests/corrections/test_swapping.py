"""Packs that change vehicles. Each pack has a level of voltage and a health of its own, by which it can be followed."""

import numpy as np
import pytest

from kneecast.errors import BadInput
from kneecast.messages import Cell, Pack
from kneecast_services.corrections import acknowledging, facts, identities, readings, replacing, swapping
from kneecast_services.store.alerts.tickets import count_acknowledged
from tests.corrections.fleet import DAY_S, START_S, Fleet, daily_mv, day, on_each_store_in_turn

X, Y, Z = (3.5, 85), (3.7, 99), (3.9, 92)


def assert_has(fleet, vehicle, cells, pack, days):
    level_v, soh = pack
    for number in range(cells or 1):
        history = fleet.store.history(f"{vehicle}-{number + 1:02}" if cells else vehicle)
        assert daily_mv(history) == dict.fromkeys(days, round(1000 * level_v) + 2 * number)
        shares = history.readings["capacity_ah"] / history.cell.nominal_capacity_ah
        assert len(shares) >= len(days)
        assert shares == pytest.approx(soh / 100)
    assert fleet.pack_forecast(vehicle).cells == (cells or 1)


@on_each_store_in_turn(
    ["command_first", "x_cells", "y_cells"], [(True, 2, 4), (False, 2, 4), (False, 0, 0), (True, 0, 0), (False, 3, 3)]
)
def test_each_pack_keeps_its_history_and_labels_stay_with_the_vehicle(fleet, command_first, x_cells, y_cells):
    fleet.feed.pack_record(Pack(pack_id="a", cohort="x", nominal_capacity_ah=100, started_at_s=1e9, labels={"v": "a"}))
    fleet.feed.pack_record(Pack(pack_id="b", cohort="y", nominal_capacity_ah=120, labels={"v": "b"}))
    fleet.drive("a", 18, 20, x_cells, *X)
    fleet.drive("b", 18, 20, y_cells, *Y)
    fleet.settle()
    if command_first:
        assert "a now has the pack that was in b" in fleet.make(swapping.swap, "a", "b", day(20))
        assert [fleet.pack_forecast(name).cells for name in "ab"] == [y_cells or 1, x_cells or 1]
    fleet.drive("a", 20, 21.1, y_cells, *Y)
    fleet.drive("b", 20, 21.1, x_cells, *X)
    fleet.settle()
    if not command_first:
        fleet.make(swapping.swap, "a", "b", day(20))
    fleet.assert_replay_changes_nothing()

    assert_has(fleet, "a", y_cells, Y, [18, 19, 20])
    assert_has(fleet, "b", x_cells, X, [18, 19, 20])
    a, b = fleet.pack_forecast("a"), fleet.pack_forecast("b")
    assert (a.cohort, a.started_at_s, a.labels) == ("y", START_S + 18 * DAY_S, {"v": "a"})
    assert (b.cohort, b.started_at_s, b.labels) == ("x", 1e9, {"v": "b"})
    rated = {(each.cell.pack_id, each.cell.nominal_capacity_ah) for each in fleet.store.histories()}
    assert rated == {("a", 120), ("b", 100)}


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
def test_packs_of_three_sizes_go_round_and_come_back(fleet):
    held = {"a": (2, X), "b": (4, Y), "c": (3, Z)}
    for vehicle, (cells, pack) in held.items():
        fleet.feed.pack_record(Pack(pack_id=vehicle, nominal_capacity_ah=100 + cells))
        fleet.drive(vehicle, 10, 11, cells, *pack)
    for number, (one, other) in enumerate(["ab", "bc", "ac", "ac", "ab"], 11):
        held[one], held[other] = held[other], held[one]
        for vehicle, (cells, pack) in held.items():
            fleet.drive(vehicle, number, number + 1, cells, *pack)
        fleet.settle()
        fleet.make(swapping.swap, one, other, day(number))
    for vehicle, (cells, pack) in held.items():
        fleet.drive(vehicle, 16, 16.1, cells, *pack)
    fleet.assert_replay_changes_nothing()
    for vehicle, (cells, pack) in held.items():
        assert_has(fleet, vehicle, cells, pack, range(10, 16))
        assert fleet.store.history(f"{vehicle}-01").cell.nominal_capacity_ah == 100 + cells


def test_alerts_and_corrected_readings_go_with_the_pack(fleet):
    fleet.dead_cell()
    fleet.feed.cell(Cell(cell_id="b", nominal_capacity_ah=2))
    fleet.report("b", 0, np.linspace(2, 1.98, 20))
    fleet.settle()
    fleet.make(acknowledging.acknowledge, "a", "on order")
    fleet.make(readings.remove, "a", day(0))
    said = fleet.make(swapping.swap, "a", "b", day(20))
    assert "of a went from end_of_life to healthy" in said
    assert "of b went from healthy to end_of_life" in said
    fleet.make(readings.correct, "b", day(1), capacity_ah=0.99)
    fleet.assert_replay_changes_nothing()
    assert (fleet.states(), count_acknowledged(fleet.store.database)) == ({"a": "healthy", "b": "end_of_life"}, {})
    assert [len(fleet.store.history(name).readings) for name in "ab"] == [20, 19]
    assert fleet.store.history("b").readings["capacity_ah"][0] == 0.99


def test_a_new_cell_its_old_life_and_a_retired_cell_go_with_their_pack(fleet):
    fleet.drive("a", 17, 20, 3, *X)
    fleet.drive("b", 17, 20, 3, *Y)
    fleet.settle()
    fleet.make(replacing.replace, "a-02", day(18), "old")
    fleet.make(facts.retire, "a-03", day(19))
    fleet.make(identities.rename, "b", "van")
    fleet.make(swapping.swap, "a", "van", day(20))
    fleet.drive("a", 20, 21.1, 3, *Y)
    fleet.drive("b", 20, 21.1, 3, *X)
    fleet.assert_replay_changes_nothing()
    old, new, other = (fleet.store.history(name) for name in ("old", "van-02", "a-02"))
    assert (daily_mv(old), old.cell.pack_id, len(old.readings)) == ({17: 3502}, "van", 1)
    assert (daily_mv(new), new.start_s) == (dict.fromkeys((18, 19, 20), 3502), START_S + 18 * DAY_S)
    assert (daily_mv(other), other.start_s) == (dict.fromkeys((17, 18, 19, 20), 3702), START_S + 17 * DAY_S)
    assert [fleet.pack_forecast(name).cells for name in ("a", "van")] == [3, 2]


def test_swaps_that_cannot_be_made_are_refused_and_change_nothing(tmp_path):
    with Fleet(tmp_path, None) as fleet:
        for name, cells in (("a", 2), ("b", 2), ("c", 2), ("lone", 0)):
            fleet.drive(name, 18, 20.1, cells, *X)
        fleet.feed.cell(Cell(cell_id="SN1", pack_id="rack"))
        fleet.settle()
        fleet.make(swapping.swap, "a", "b", day(19))
        fleet.make(identities.delete, "c-02")
        before = fleet.rows()
        for one, other, at, message in [
            ("a", "a", 20, "two different"),
            ("a", "nobody", 20, "no cell or pack nobody"),
            ("a", "lone", 20, "a reports its cells and lone does not"),
            ("a-01", "b-01", 20, "only whole packs"),
            ("a", "rack", 20, "names the cell"),
            ("a", "b", 19, "undo that first"),
            ("c", "a", 17, "no data from before"),
            ("a", "b", 9000, "in the future"),
            ("a", "c", 20, "c-02, which was deleted"),
        ]:
            with pytest.raises(BadInput, match=message):
                fleet.make(swapping.swap, one, other, day(at))
        with pytest.raises(BadInput, match="not last swapped with each other"):
            fleet.make(swapping.undo_swap, "a", "c")
        with pytest.raises(BadInput, match="was swapped at or after"):
            fleet.make(replacing.replace, "a", day(18.5))
        assert fleet.rows() == before


def test_files_end_in_the_same_place_whenever_they_are_imported(tmp_path, kneecast):
    def run(*arguments, **options):
        return kneecast(*arguments, "--store", "store.db", **options)

    with Fleet(tmp_path, None) as fleet:
        for name, before, after in (("a", (2, *X), (3, *Y)), ("b", (3, *Y), (2, *X))):
            fleet.write(f"{name}0.csv", 17, 18, *before)
            fleet.write(f"{name}1.csv", 18, 20, *before)
            fleet.write(f"{name}2.csv", 20, 21, *after)
            run("import", f"{name}1.csv", "--cell-id", name, "--nominal-capacity", str(100 + before[0]))
        assert "--at" in run("cells", "swap", "a", "b", status=2)
        assert "3 cells, cohort default, 103 Ah" in run("cells", "swap", "a", "b", "--at", "2024-09-19")
        for names, option in (("ab", []), ("a", ["--replace"]), ("b", ["--replace"])):
            for name in names:
                run("import", *(f"{name}{number}.csv" for number in range(3)), "--cell-id", name, *option)
            fleet.settle()
            assert_has(fleet, "a", 3, Y, range(17, 21))
            assert_has(fleet, "b", 2, X, range(17, 21))
        assert "Undid the swap" in run("cells", "swap", "b", "a", "--undo")
        assert daily_mv(fleet.store.history("a-01")) == {17: 3500, 18: 3500, 19: 3500, 20: 3700}
        assert "Swapped the packs" in run("cells", "log", "b")
