"""A pack's cells keep their ids, and their own voltages, whatever the length of its lists."""

import numpy as np
import pytest

from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.trace import read_trace
from kneecast_services.forecaster import Forecaster
from kneecast_services.runtime import metrics
from kneecast_services.store.telemetry.lists import recent_strays
from tests.support.pipeline import NOW, Pipeline

START_S, STEP_S, SILENCE_S = NOW - 4 * WINDOW_S, 300, 90_000
ROWS_PER_WINDOW = WINDOW_S // STEP_S


def volts(numbers):
    """Each cell lies a millivolt above the one before, so a voltage shows which cell it is of."""
    return [round(3.5 + number / 1000, 3) for number in numbers]


def send(pipeline, lists, pack_id="bus", first_row=0):
    for row, voltages in enumerate(lists, first_row):
        pipeline.send(
            {"pack_id": pack_id, "time_s": START_S + row * STEP_S, "current_a": -5, "cell_voltages_v": voltages}
        )
        if row % 50 == 0:
            pipeline.run()
    pipeline.run()


def numbers_heard(store):
    """For each cell, the numbers of the cells whose voltages it was given."""
    found = {}
    for history in store.histories():
        trace = read_trace(history.windows)
        # Where a list changes, the median moves within a slot.
        steady = np.isin(trace.voltage_v.round(4), [np.median(trace.voltage_v).round(4)])
        own_v = (trace.voltage_v + trace.deviation_v[:, trace.cells.index(history.position)])[steady]
        found[history.cell.cell_id] = set(np.rint((own_v[~np.isnan(own_v)] - 3.5) * 1000).tolist())
    return found


def strays(store):
    with store.database.reading() as connection:
        return [stray.length for stray in recent_strays(connection).values()]


WHOLE = volts(range(1, 109))
ODD_LISTS = {
    "its last module left out": volts(range(1, 97)),
    "its first module left out": volts(range(13, 109)),
    "a voltage too many": volts(range(109)),
}


@pytest.mark.parametrize("odd", ODD_LISTS)
@pytest.mark.parametrize("row", [0, 1, 160])
def test_one_odd_list_neither_forks_nor_shifts_nor_invents_a_cell(tmp_path, odd, row):
    lists = [WHOLE] * 200
    lists[row] = ODD_LISTS[odd]
    with Pipeline(tmp_path) as pipeline:
        send(pipeline, lists)
        pipeline.run(after_s=SILENCE_S)
        heard = numbers_heard(pipeline.store)
        assert {int(cell_id[4:]): numbers for cell_id, numbers in heard.items()} == {n: {n} for n in range(1, 109)}
        assert len(heard) == 108
        assert pipeline.store.history(min(heard)).windows[0].covered_s == WINDOW_S


def test_padding_makes_no_cell_and_no_second_id(tmp_path, store_url):
    plain = volts(range(1, 97))
    with Pipeline(tmp_path, store_url=store_url) as pipeline:
        send(pipeline, [plain] * 20 + [plain + [0] * 32] * 20 + [plain + [None] * 32] * 20)
        pipeline.run(after_s=SILENCE_S)
        assert numbers_heard(pipeline.store) == {f"bus-{number:02}": {number} for number in range(1, 97)}
        assert strays(pipeline.store) == []


def test_a_list_that_stays_short_goes_to_no_cell_and_is_reported(tmp_path, store_url, caplog):
    before = metrics.STRAY_LISTS.collect()[0].samples[0].value
    with Pipeline(tmp_path, store_url=store_url) as pipeline:
        send(pipeline, [volts(range(1, 9))] * ROWS_PER_WINDOW + [volts(range(5, 9))] * 2 * ROWS_PER_WINDOW)
        pipeline.run(after_s=SILENCE_S)
        Forecaster(pipeline.settings, pipeline.store).catch_up(8)
        history = pipeline.store.history("bus-01")
        trace = read_trace(history.windows[1:])
        assert (len(history.windows), "1" in trace.cells) == (3, False)
        assert "has sent lists of 4 voltages" in pipeline.store.forecasts.get("bus-01").reason
        assert (len(pipeline.store.cell_ids()), strays(pipeline.store)) == (8, [4])
    assert "has sent lists of 4 voltages" in caplog.text
    assert metrics.STRAY_LISTS.collect()[0].samples[0].value - before == 2 * ROWS_PER_WINDOW


def test_a_list_that_stays_longer_brings_its_new_cells(tmp_path):
    with Pipeline(tmp_path) as pipeline:
        send(pipeline, [volts(range(1, 5))] * ROWS_PER_WINDOW + [volts(range(1, 7))] * 2 * ROWS_PER_WINDOW)
        pipeline.run(after_s=SILENCE_S)
        assert numbers_heard(pipeline.store) == {f"bus-0{number}": {number} for number in range(1, 7)}
        assert strays(pipeline.store) == []


def test_a_cell_that_is_silent_at_first_joins_later(tmp_path):
    with Pipeline(tmp_path) as pipeline:
        send(pipeline, [[*volts([1, 2]), None]] * 3 + [volts([1, 2, 3])] * 20)
        pipeline.run(after_s=SILENCE_S)
        assert numbers_heard(pipeline.store) == {f"bus-0{number}": {number} for number in (1, 2, 3)}


@pytest.mark.parametrize("pack_ids", [("bus-7", "bus-7-01"), ("bus-7-01", "bus-7")])
def test_a_pack_whose_id_is_that_of_another_packs_cell_takes_none_of_its_cells(tmp_path, store_url, pack_ids):
    with Pipeline(tmp_path, store_url=store_url) as pipeline:
        for pack_id in pack_ids:
            send(pipeline, [volts([1, 2, 3])] * 5, pack_id)
            pipeline.send({"pack_id": pack_id, "time_s": START_S, "capacity_ah": len(pack_id)}, "capacity")
        pipeline.run(after_s=SILENCE_S)
        found = [
            (one.cell.pack_id, one.position, one.readings["capacity_ah"].tolist()) for one in pipeline.store.histories()
        ]
        assert sorted(found) == [(name, position, [len(name)]) for name in sorted(pack_ids) for position in "123"]


def test_a_vehicle_whose_id_is_that_of_another_packs_cell_is_refused(tmp_path):
    with Pipeline(tmp_path) as pipeline:
        send(pipeline, [volts([1, 2, 3])] * 5, "bus-7")
        pipeline.send({"pack_id": "bus-7-01", "time_s": START_S, "current_a": 1, "voltage_v": 400})
        pipeline.run(after_s=SILENCE_S)
        [letter] = pipeline.dead_letters()
        assert (letter.reason, "is a cell of the pack bus-7" in letter.detail) == ("bad_id", True)
        assert {history.cell.pack_id for history in pipeline.store.histories()} == {"bus-7"}


def test_cells_that_came_singly_go_on_in_their_packs_log_with_no_time_lost(tmp_path):
    with Pipeline(tmp_path) as pipeline:
        for number in (1, 2, 3):
            time_s = (START_S + STEP_S * np.arange(10)).tolist()
            columns = {"time_s": time_s, "current_a": [-5] * 10, "voltage_v": volts([number]) * 10}
            pipeline.send({"cell_id": f"bus-0{number}", **columns})
        pipeline.run()
        send(pipeline, [volts([1, 2, 3])] * 10, first_row=10)
        pipeline.run(after_s=SILENCE_S)
        for number, history in enumerate(pipeline.store.histories(), 1):
            [window], trace = history.windows, read_trace(history.windows)
            own_v = trace.voltage_v + np.nan_to_num(trace.deviation_v[:, 0])
            assert (window.covered_s, set(own_v.round(4).tolist())) == (19 * STEP_S, {*volts([number])})
