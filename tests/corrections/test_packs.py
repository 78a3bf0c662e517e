"""Corrections of packs that report their cells: whole, by module and by cell, before and after pruning."""

import pytest

from kneecast.errors import BadInput
from kneecast.evidence.sums import as_table
from kneecast.messages import Pack
from kneecast.spans import Span
from kneecast.telemetry.positions import in_module, numbered
from kneecast_services.corrections import identities, replacing
from kneecast_services.corrections.places import Part
from kneecast_services.retention import prune
from kneecast_services.settings import Retention
from kneecast_services.store.telemetry.lists import recent_strays
from tests.corrections.fleet import DAY_S, OLD, START_S, SWAP_S, Fleet, daily_mv, day, on_each_store_in_turn

MODULES = tuple(in_module(module, number) for module in (1, 2) for number in (1, 2))


whole_and_pruned = on_each_store_in_turn(["is_pruned"], [[False], [True], [True]])


@pytest.fixture
def bus(fleet, is_pruned):
    """Three cells, logged on the days from -12 to -8 and on day 38. The early days may be in a span."""
    fleet.feed.pack_record(Pack(pack_id="bus", nominal_capacity_ah=100))
    fleet.drive("bus", -12, -8, 3, 3.6, 95)
    fleet.drive("bus", 38, 39.1, 3, 3.6, 95)
    fleet.settle()
    if is_pruned:
        assert prune(fleet.store, Retention(keep_windows_days=7)).spans == 1
    return fleet


def hours(fleet, cell_id):
    return round(sum(window.covered_s for window in fleet.store.history(cell_id).windows) / 3600)


def rows_with_sums(fleet, cell_id, position):
    sums = fleet.store.history(cell_id).log.sums.at((position,))
    return int(as_table(sums.of_cells).any(axis=(1, 2)).sum())


@whole_and_pruned
def test_a_renamed_pack_and_cell_keep_their_history(bus):
    before = bus.store.history("bus-02")
    bus.make(identities.rename, "bus", "van")
    bus.make(identities.rename, "van-02", "spare")
    bus.assert_replay_changes_nothing()
    after = bus.store.history("spare")
    assert bus.store.cell_ids() == ["spare", "van-01", "van-03"]
    assert (after.windows, after.position, after.cell.pack_id) == (before.windows, "2", "van")
    assert after.readings.tolist() == before.readings.tolist()
    assert (bus.pack_forecast("van").cells, bus.pack_forecast("bus")) == (3, None)


@whole_and_pruned
def test_the_voltages_of_a_deleted_cell_are_gone_until_its_id_is_reused(bus):
    bus.make(identities.delete, "bus-02")
    bus.drive("bus", 39.1, 40.1, 3, 3.6, 95)
    bus.assert_replay_changes_nothing()
    assert all(heard == {"1", "3"} for heard in bus.stored_positions("bus"))
    assert (bus.store.cell_ids(), bus.pack_forecast("bus").cells) == (["bus-01", "bus-03"], 2)

    bus.make(identities.reuse, "bus-02", day(41))
    bus.drive("bus", 41, 42.1, 3, 3.6, 95)
    bus.assert_replay_changes_nothing()
    assert daily_mv(bus.store.history("bus-02")) == {41: 3602}
    assert (bus.store.history("bus-02").cell.nominal_capacity_ah, bus.pack_forecast("bus").cells) == (100, 3)


@whole_and_pruned
def test_a_deleted_pack_leaves_no_telemetry_until_its_id_is_reused(bus):
    bus.make(identities.delete, "bus")
    bus.assert_replay_changes_nothing()
    assert (bus.stored_positions("bus"), bus.store.cell_ids(), bus.pack_forecast("bus")) == ([], [], None)

    bus.make(identities.reuse, "bus", day(41))
    bus.run()
    bus.feed.pack_record(Pack(pack_id="bus", nominal_capacity_ah=120))
    bus.drive("bus", 41, 42.1, 3, 3.7, 99)
    bus.assert_replay_changes_nothing()
    assert daily_mv(bus.store.history("bus-03")) == {41: 3704}
    assert bus.pack_forecast("bus").cells == 3


@whole_and_pruned
def test_a_replaced_pack_is_divided_and_deleting_its_old_life_leaves_the_new(bus):
    bus.make(replacing.replace, "bus", day(-10), "old")
    bus.assert_replay_changes_nothing()
    assert (hours(bus, "old-02"), hours(bus, "bus-02")) == (48, 72)
    assert [len(bus.store.history(name).readings) for name in ("old-02", "bus-02")] == [2, 4]
    assert (bus.pack_forecast("old").retired, bus.pack_forecast("bus").cells) == (True, 3)

    new = bus.store.history("bus-02").windows
    bus.make(identities.delete, "old")
    bus.assert_replay_changes_nothing()
    assert bus.store.history("bus-02").windows == new
    assert len(bus.stored_positions("bus")) == len(new)


@whole_and_pruned
def test_deleting_the_old_life_of_one_cell_erases_only_its_time(bus):
    everything = rows_with_sums(bus, "bus-01", "2")
    bus.make(replacing.replace, "bus-02", day(-10), "old")
    assert (rows_with_sums(bus, "old", "2"), rows_with_sums(bus, "bus-02", "2")) == (4, everything - 4)
    bus.make(identities.delete, "old")
    bus.assert_replay_changes_nothing()
    assert rows_with_sums(bus, "bus-01", "2") == rows_with_sums(bus, "bus-02", "2") == everything - 4


def test_a_module_is_replaced_in_one_command(fleet):
    fleet.drive("bus", 18, 22.1, 4, 3.6, 95, MODULES)
    fleet.settle()
    fleet.make(identities.rename, "bus", "van")
    with pytest.raises(BadInput, match="no module 3"):
        fleet.make(replacing.replace, "van", day(20), part=Part(3))
    with pytest.raises(BadInput, match="give --module"):
        fleet.make(replacing.replace, "van", day(20), part=Part.given(None, "1-2"))
    assert "Replaced module 2 of pack van" in fleet.make(replacing.replace, "van", day(20), part=Part(2))
    fleet.assert_replay_changes_nothing()

    kept, old, new = (fleet.store.history(f"van-{name}") for name in ("m01-c01", f"m02-c01{OLD}", "m02-c01"))
    assert [list(daily_mv(each)) for each in (kept, old, new)] == [[18, 19, 20, 21], [18, 19], [20, 21]]
    assert [(each.cell.module, each.cell.pack_id) for each in (kept, old, new)] == [(1, "van"), (2, "van"), (2, "van")]
    assert (kept.start_s, old.cell.retired_at_s, new.start_s) == (START_S + 18 * DAY_S, SWAP_S, SWAP_S)
    assert (len(fleet.store.cell_ids()), fleet.pack_forecast("van").cells) == (6, 4)


@pytest.mark.parametrize("text", ["", "3-1", "a", "1-", "1-99999999", "1,,2", "٣"])
def test_numbers_of_cells_that_make_no_sense_are_refused(text):
    with pytest.raises(BadInput, match="--cells takes"):
        Part.given(None, text)


def assert_the_new_pack_has(fleet, cells):
    ids = fleet.store.cell_ids()
    assert [each for each in ids if OLD in each] == [f"bus{OLD}-{number:02}" for number in range(1, 5)]
    assert len(ids) == 4 + max(cells, 4)
    assert daily_mv(fleet.store.history(f"bus{OLD}-04")) == {18: 3606, 19: 3606}
    assert daily_mv(fleet.store.history(f"bus-{cells:02}")) == dict.fromkeys((20, 21), 3698 + 2 * cells)
    assert fleet.store.history(f"bus-{cells:02}").windows[0].first_s == SWAP_S
    forecast = fleet.pack_forecast("bus")
    assert (forecast.cells, forecast.undated_cells) == (cells, cells)
    assert forecast.status == fleet.store.forecasts.get("bus-01").status != "uncalibrated"
    assert "do not fit" not in forecast.reason
    for number in range(cells + 1, 5):
        history = fleet.store.history(f"bus-{number:02}")
        assert (len(history.windows), len(history.readings)) == (0, 0)
        assert "no voltage has come" in fleet.store.forecasts.get(f"bus-{number:02}").reason


@on_each_store_in_turn(["command_first", "cells"], [(True, 2), (False, 2), (False, 6), (True, 6)])
def test_a_replacement_pack_of_another_size_streams(fleet, command_first, cells):
    fleet.feed.pack_record(Pack(pack_id="bus", nominal_capacity_ah=100))
    fleet.drive("bus", 18, 20, 4, 3.6, 85)
    fleet.settle()
    if command_first:
        fleet.make(replacing.replace, "bus", day(20))
    fleet.drive("bus", 20, 22.1, cells, 3.7, 100)
    fleet.settle()
    if not command_first:
        if cells < 4:
            assert "lists of 2 voltages" in fleet.pack_forecast("bus").reason
            assert (len(fleet.store.cell_ids()), list(daily_mv(fleet.store.history("bus-01")))) == (4, [18, 19])
        assert ("The new pack has 2 cells" in fleet.make(replacing.replace, "bus", day(20))) == (cells < 4)
    fleet.assert_replay_changes_nothing()
    assert_the_new_pack_has(fleet, cells)
    with fleet.store.database.reading() as connection:
        assert not recent_strays(connection)


@pytest.mark.parametrize("cells", [2, 6])
@pytest.mark.parametrize("command_first", [True, False])
def test_a_replacement_pack_of_another_size_is_imported(tmp_path, kneecast, command_first, cells):
    def load(*names):
        return kneecast("import", *names, "--cell-id", "bus", "--nominal-capacity", "100", "--store", "store.db")

    with Fleet(tmp_path, None) as fleet:
        fleet.write("old.csv", 18, 20, 4, 3.6, 85)
        fleet.write("new.csv", 20, 22, cells, 3.7, 100)
        load("old.csv")
        if not command_first:
            assert ("has no voltages for 2 of the 4 cells of the pack 'bus'" in load("new.csv")) == (cells < 4)
        kneecast("cells", "replace", "bus", "--at", "2024-09-19", "--store", "store.db")
        for arguments in (["new.csv"], ["old.csv", "new.csv", "--replace"]):
            assert "has no voltages" not in load(*arguments) or (command_first and len(arguments) == 1)
            fleet.settle()
            assert_the_new_pack_has(fleet, cells)


@pytest.mark.parametrize("cells", [2, 6])
@pytest.mark.parametrize("listed", [True, False])
def test_the_rest_in_the_workshop_lends_no_cell_to_the_other_pack(tmp_path, listed, cells):
    with Fleet(tmp_path, None) as fleet:
        for first_day, last_day, count in ((18, 19.7, 4), (20.3, 22.1, cells)):
            time_s, current_a, voltages_v = fleet.voltages(first_day, last_day, count, 3.6)
            current_a[:20] = current_a[-20:] = 0
            voltages_v[:20] = voltages_v[-20:] = 3.6
            fleet.feed.pack("bus", time_s, current_a, voltages_v, cells=None if listed else numbered(count))
        fleet.settle()
        fleet.make(replacing.replace, "bus", day(20), "old")
        assert hours(fleet, "bus-01") >= 48  # the rest is bridged
        assert [fleet.pack_forecast(name).cells for name in ("old", "bus")] == [4, cells]


def test_a_larger_pack_invents_no_old_cells_in_merged_time(tmp_path):
    with Fleet(tmp_path, None) as fleet:
        fleet.drive("bus", -12, -10, 2, 3.6)
        fleet.drive("bus", -10, -8, 3, 3.7)
        fleet.drive("bus", 38, 39.1, 3, 3.7)
        fleet.settle()
        prune(fleet.store, Retention(keep_windows_days=7))
        fleet.make(replacing.replace, "bus", day(-10), "old")
        assert fleet.store.cell_ids() == ["bus-01", "bus-02", "bus-03", "old-01", "old-02"]
        assert isinstance(fleet.store.history("bus-03").windows[0], Span)
        assert hours(fleet, "bus-03") == hours(fleet, "bus-01") > 70
