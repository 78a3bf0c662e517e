"""An undone correction must leave the store as a twin's, which had the same data and never had the correction."""

from functools import partial

import numpy as np
import pytest

from kneecast.errors import BadInput
from kneecast.messages import Pack
from kneecast.telemetry import WINDOW_S
from kneecast_services.corrections import facts, identities, readings, replacing, restoring, swapping
from kneecast_services.corrections.places import Part
from kneecast_services.store import open_store, schema
from kneecast_services.store.fleet.set_facts import REPLACED, put_facts, read_facts
from kneecast_services.store.telemetry.positions import make_logs
from tests.corrections.fleet import DAY_S, OLD, START_S, SWAP_S, Fleet, day, on_each_store_in_turn

SOME = Part.given(None, "2-3")


def replacement(name, **options):
    return lambda at: (
        partial(replacing.replace, name=name, at=at, **options),
        partial(restoring.undo_replacement, name=name, **options),
    )


def exchange(one, other):
    return lambda at: (
        partial(swapping.swap, one=one, other=other, at=at),
        partial(swapping.undo_swap, one=other, other=one),
    )


MISTAKES = {
    "cell": replacement("a-02"),
    "module": replacement("a", part=SOME),
    "pack": replacement("a"),
    "pack of one": replacement("c"),
    "swap": exchange("a", "b"),
    "swap of packs of one": exchange("c", "d"),
}
SIZES = {"a": 3, "b": 4, "c": 0, "d": 0}


def drive(fleet, first_day, last_day, sizes=SIZES):
    for number, (name, cells) in enumerate(sizes.items()):
        fleet.drive(name, first_day, last_day, cells, 3.5 + number / 10, 90 + number)
    fleet.report("a-02", first_day, [91.0])
    fleet.settle()


def begin(fleet):
    for number, name in enumerate(SIZES):
        fleet.feed.pack_record(Pack(pack_id=name, cohort=name, nominal_capacity_ah=100 + number))
    drive(fleet, 18, 19.6)
    for name in "ac":
        fleet.make(facts.set_facts, name, {"started_at_s": day(5)})
    fleet.make(replacing.replace, "a-03", day(18.5))
    fleet.make(readings.correct, "a", day(18), soh_percent=93)


@pytest.fixture
def twin(tmp_path):
    with Fleet(tmp_path, tmp_path / "twin.db") as made:
        yield made


def assert_alike(fleet, twin):
    fleet.assert_replay_changes_nothing()
    twin.settle()
    assert fleet.contents() == twin.contents()
    assert fleet.rows() == twin.rows()
    for topic in ("forecasts", "packs"):
        kept, expected = ({key for key, body in dict(each.published(topic)).items() if body} for each in (fleet, twin))
        assert kept == expected


@on_each_store_in_turn(["mistake"], zip(MISTAKES))
def test_undoing_leaves_the_store_as_if_nothing_had_been_done(fleet, twin, mistake):
    make, undo = MISTAKES[mistake](day(19.1))
    for each in (fleet, twin):
        begin(each)
    fleet.make(make)
    for each in (fleet, twin):
        drive(each, 19.6, 20.6)
        each.make(facts.set_facts, "a", {"labels": {"site": "north"}})
    assert fleet.contents() != twin.contents()
    assert "Undid" in fleet.make(undo)
    assert_alike(fleet, twin)
    fleet.make(make)  # its ids are free again


@pytest.mark.parametrize("seed", range(2))
def test_a_series_of_mistakes_is_undone_in_reverse(tmp_path, twin, seed):
    with Fleet(tmp_path, None) as fleet:
        undos = []
        for each in (fleet, twin):
            begin(each)
            drive(each, 19.6, 24.1)
        for number, name in enumerate(np.random.default_rng(seed).choice(["cell", "module", "pack", "swap"], 5), 20):
            make, undo = MISTAKES[name](day(number - 0.5))
            fleet.make(make)
            undos.append(undo)
        for undo in reversed(undos):
            fleet.make(undo)
        assert_alike(fleet, twin)


def test_a_short_list_that_a_mistaken_replacement_let_in_goes_to_no_cell_again(fleet, twin):
    for each in (fleet, twin):
        each.drive("a", 18, 20, 4, 3.6, 95)
        each.drive("a", 20, 21.1, 2, 3.6, 95)
        each.settle()
    fleet.make(replacing.replace, "a", day(20))
    assert fleet.stored_positions("a")[-1] == {"1", "2"}
    fleet.make(restoring.undo_replacement, "a")
    fleet.assert_replay_changes_nothing()
    assert fleet.contents() == twin.contents()
    assert "lists of 2 voltages" in fleet.pack_forecast("a").reason


def test_undoing_brings_the_alert_back(fleet):
    fleet.dead_cell()
    fleet.settle()
    fleet.make(replacing.replace, "a", day(20))
    fleet.make(identities.rename, "a", "b")
    assert "from healthy to end_of_life" in fleet.make(restoring.undo_replacement, "b")
    fleet.assert_replay_changes_nothing()
    assert fleet.states() == {"b": "end_of_life"}
    assert dict(fleet.published("forecasts"))["a" + OLD] is None


def test_what_cannot_be_undone_is_refused(tmp_path):
    def refused(message, name, **options):
        with pytest.raises(BadInput, match=message):
            fleet.make(restoring.undo_replacement, name, **options)

    with Fleet(tmp_path, None) as fleet:
        drive(fleet, 18, 22.1)
        refused("has not been replaced", "a")
        fleet.make(replacing.replace, "a", day(19), "old")
        refused("with the whole of pack a", "a-01")
        refused("is an old life", "old")
        fleet.make(replacing.replace, "a", day(20), part=SOME)
        refused("only some cells", "a")
        fleet.make(swapping.swap, "a", "b", day(21))
        refused("has been swapped since", "a", part=SOME)
        fleet.make(replacing.replace, "c", day(20), "gone")
        fleet.make(identities.delete, "gone")
        refused("has been deleted", "c")


def test_a_replacement_that_moved_the_windows_is_undone(fleet, twin):
    """496792b kept an old life's windows under its id, and no note of the facts that it displaced."""
    for each in (fleet, twin):
        each.dead_cell()
        each.stream("a", 18, 22.1)
        each.settle()
        each.make(facts.set_facts, "a", {"started_at_s": day(-5)})
    fleet.make(replacing.replace, "a", day(20))
    with fleet.store.database.writing() as connection:
        make_logs(connection, ["a" + OLD])
        early = schema.windows.update().where(schema.windows.c.window_index < SWAP_S // WINDOW_S)
        connection.execute(early.values(log_id="a" + OLD))
        put_facts(connection, "cell", "a", {REPLACED: {"at_s": SWAP_S, "retired_until_s": SWAP_S}})

    fleet.make(restoring.undo_replacement, "a")
    fleet.assert_replay_changes_nothing()
    assert fleet.contents() == twin.contents()
    with fleet.store.database.reading() as connection:
        assert read_facts(connection, "cell", ["a"]) == {"a": {"started_at_s": START_S - 5 * DAY_S}}
    for each in (fleet, twin):
        each.make(replacing.replace, "a", day(19), "a" + OLD)
    assert fleet.contents() == twin.contents()


def test_the_commands(tmp_path, kneecast):
    with Fleet(tmp_path, None) as fleet:
        fleet.write("bus.csv", 18, 22, 4, 3.6, 95)
    kneecast("import", "bus.csv", "--cell-id", "bus")
    assert "--cells 13-24" in kneecast("cells", "replace", "bus", "--module", "1", "--at", "2024-09-19", status=2)
    assert "number 5" in kneecast("cells", "replace", "bus", "--cells", "4-5", "--at", "2024-09-19", status=2)
    assert "takes no --at" in kneecast("cells", "replace", "bus", "--undo", "--at", "2024-09-19", status=2)
    assert f"bus-03{OLD} to bus-04{OLD}" in kneecast("cells", "replace", "bus", "--cells", "3-4", "--at", "2024-09-19")
    assert "one life again" in kneecast("cells", "replace", "bus", "--cells", "3-4", "--undo")
    kneecast("import", "bus.csv", "--cell-id", "bus", "--replace")
    with open_store("kneecast.db") as store:
        assert [len(each.windows) for each in store.histories()] == [8] * 4
