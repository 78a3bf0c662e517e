"""Faults of clocks, signs and sensors."""

import numpy as np
import pandas as pd
import pytest

from kneecast.errors import BadInput
from kneecast.readers.containers import bytes as file_bytes
from kneecast.telemetry.samples import COLUMNS
from tests.readers.made import assert_reads_as, clean, clock, cycling, inspect, samples_of, state, warned, write
from tests.support.streams import random_samples

CELL = cycling()
MEASURED = {"Current (A)": CELL["current_a"], "Voltage (V)": CELL["voltage_v"], "T (°C)": CELL["temperature_c"]}


@pytest.fixture(autouse=True, params=["one chunk", "many chunks"])
def chunking(request, monkeypatch):
    if request.param == "many chunks":
        monkeypatch.setattr(file_bytes, "BLOCK_BYTES", 1500)


def test_capacity_comes_from_current_not_from_a_counter_that_never_resets(tmp_path):
    counter = np.cumsum(np.maximum(-CELL["current_a"], 0)) / 60
    summary = inspect(write(tmp_path, clean(CELL).assign(**{"Discharge_Capacity(Ah)": counter})))
    assert summary["capacities_ah"] == pytest.approx([1, 1])
    assert summary["ignored_columns"] == ["Discharge_Capacity(Ah)"]
    assert warned(summary, "ignored columns: 'Discharge_Capacity(Ah)'")


def test_pulses_give_no_capacity(tmp_path):
    cycle = clean(cycling(1))
    pulses = pd.DataFrame({"time_s": 7800 + np.arange(12) * 10, "current_a": [0, -2, 0, 0] * 3})
    table = pd.concat([cycle, pulses.assign(voltage_v=3.2 + pulses["current_a"] * 0.1)])
    assert inspect(write(tmp_path, table))["capacities_ah"] == pytest.approx([1], rel=0.02)


@pytest.mark.parametrize("name", ["Step Time (s)", "Time (s)"])
@pytest.mark.parametrize("dates", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", None])
def test_step_time_with_looping_steps(tmp_path, name, dates):
    columns = {"Step": CELL["step"], name: CELL["step_s"], **MEASURED}
    assert_reads_as(write(tmp_path, columns | ({"Date": CELL["date"].dt.strftime(dates)} if dates else {})), CELL)


def test_very_short_steps_are_not_taken_for_unsorted_rows(tmp_path):
    columns = {"Time (s)": (CELL.index % 2 + 1) * 60, "Date": CELL["date"], **MEASURED}
    assert_reads_as(write(tmp_path, columns), CELL)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("false_s", [0, 4e8])
def test_single_false_times_are_dropped_or_mended(tmp_path, false_s, dated):
    columns = {"Time (s)": CELL["time_s"].mask(CELL.index.isin([65, 130]), false_s), **MEASURED}
    summary = inspect(write(tmp_path, columns | ({"Date": CELL["date"]} if dated else {})))
    assert summary["duration_s"] == CELL["time_s"].max()
    assert summary["capacities_ah"] == pytest.approx([1, 1], rel=0.02)
    assert warned(summary, "time")


def test_a_test_that_starts_again_within_a_file(tmp_path):
    again = CELL.assign(time_s=CELL["time_s"] % 7800 + 60)
    assert_reads_as(write(tmp_path, clean(again)), CELL)
    later = CELL["date"] + pd.to_timedelta((CELL["cycle"] - 1) * 2, "D")
    read = samples_of(write(tmp_path, {"Test Time (s)": again["time_s"], "Date": later, **MEASURED}))
    assert read["time_s"].diff().max() == 2 * 86_400 + 60


def test_a_pause_that_test_time_leaves_out_is_a_gap(tmp_path):
    later = CELL["date"] + pd.to_timedelta((CELL["cycle"] - 1) * 2, "D")
    path = write(tmp_path, {"Test Time (s)": CELL["time_s"], "Date": later, **MEASURED})
    assert samples_of(path)["time_s"].diff().max() == 2 * 86_400 + 60
    assert inspect(path)["duration_s"] == CELL["time_s"].max()


@pytest.mark.parametrize(
    "disorder",
    [
        lambda table: table[::-1],
        lambda table: table.sample(frac=1, random_state=1),
        lambda table: pd.concat([table[100:], table[:100]]),
        lambda table: pd.concat([table, table]),
        lambda table: pd.concat([table[:200], table[120:]]),
        lambda table: table.iloc[[1, 0, 2, 4, 3, *range(5, len(table))]],
    ],
    ids=["newest first", "shuffled", "halves swapped", "pasted twice", "overlapping", "neighbours swapped"],
)
@pytest.mark.parametrize("time", ["time_s", "date"])
def test_rows_out_of_order(tmp_path, disorder, time):
    path = write(tmp_path, disorder(CELL[[time, "current_a", "voltage_v"]]))
    read = samples_of(path).drop_duplicates("time_s")
    np.testing.assert_array_equal(read["time_s"] - read["time_s"].min(), CELL["time_s"])
    np.testing.assert_array_equal(read[["current_a", "voltage_v"]], CELL[["current_a", "voltage_v"]])
    assert warned(inspect(path), "sorted")


def local_dates(start, zone):
    return (pd.Timestamp(start, tz=zone) + pd.to_timedelta(CELL["time_s"], "s")).dt.tz_localize(None)


@pytest.mark.parametrize(("start", "zone"), [("2023-10-29 00:30", "Europe/Berlin"), ("2023-11-05", "America/Denver")])
@pytest.mark.parametrize("other", [None, "time_s", "step_s"])
def test_the_clock_goes_back_an_hour(tmp_path, start, zone, other):
    names = {"time_s": "Test Time (s)", "step_s": "Step Time (s)"}
    path = write(
        tmp_path, {"Date": local_dates(start, zone), **MEASURED} | ({names[other]: CELL[other]} if other else {})
    )
    assert_reads_as(path, CELL)
    assert_reads_as(path, CELL, time_zone=zone)
    assert inspect(path, time_zone=zone)["start_s"] == pd.Timestamp(start, tz=zone).timestamp()


def test_the_clock_goes_forward_an_hour(tmp_path):
    path = write(tmp_path, {"Date": local_dates("2024-03-31 00:30", "Europe/Berlin"), **MEASURED})
    assert warned(inspect(path), "give --time-zone to close the gap")
    assert_reads_as(path, CELL, time_zone="Europe/Berlin")


def test_time_of_day_across_midnight(tmp_path):
    assert_reads_as(write(tmp_path, {"Time": clock((CELL["time_s"] + 80_000) % 86_400), **MEASURED}), CELL)


def test_a_date_far_in_the_future_is_left_out(tmp_path):
    dates = CELL["date"].mask(CELL.index == 9, pd.Timestamp("2099-01-01"))
    summary = inspect(write(tmp_path, {"Date": dates, **MEASURED}))
    assert summary["duration_s"] == CELL["time_s"].max()
    assert warned(summary, "left out")


@pytest.mark.parametrize(
    "written", [abs, lambda current: current, lambda current: -current, lambda current: -abs(current)]
)
def test_a_state_column_gives_the_direction(tmp_path, written):
    states = state(CELL, "CCCV_Chg", "CC_DChg", "Rest")
    states[124] = "O"
    assert_reads_as(write(tmp_path, clean(CELL).assign(current_a=written(CELL["current_a"]), state=states)), CELL)


@pytest.mark.parametrize("rows", [slice(None), slice(65, 125), slice(0, 60)], ids=["cycles", "discharge", "charge"])
def test_positive_discharge_is_noticed(tmp_path, rows):
    path = write(tmp_path, clean(CELL).assign(current_a=-CELL["current_a"])[rows])
    assert_reads_as(path, CELL[rows])
    assert warned(inspect(path), "the sign was reversed")
    assert_reads_as(path, CELL.assign(current_a=-CELL["current_a"])[rows], sign="charge-positive")


def test_a_magnitude_without_a_state_is_a_question(tmp_path):
    path = write(tmp_path, {"Time (s)": CELL["time_s"], **MEASURED, "Current (A)": CELL["current_a"].abs()})
    with pytest.raises(BadInput, match=r"may be a magnitude.*--column state=NAME"):
        inspect(path)


def test_a_log_of_charges_alone_is_not_a_magnitude(tmp_path):
    charges = CELL[CELL["current_a"] > 0]
    assert_reads_as(write(tmp_path, pd.DataFrame({"Time (s)": CELL["time_s"], **MEASURED}).loc[charges.index]), charges)


@pytest.mark.parametrize("reading", [-2500.1, 0, None, "n/a"])
def test_a_dead_thermocouple_costs_no_sample(tmp_path, reading):
    summary = inspect(write(tmp_path, clean(CELL).assign(temperature_c=reading)))
    assert (summary["rows"], summary["has_temperature"]) == (len(CELL), False)
    assert warned(summary, "temperature counts as missing")


def test_a_thermocouple_that_fails_or_is_dead_beside_one_that_works(tmp_path):
    failing = CELL["temperature_c"].mask(CELL.index > 200, -2500)
    path = write(tmp_path, clean(CELL).drop(columns="temperature_c").assign(T1=0, T2=failing))
    assert_reads_as(path, CELL.assign(temperature_c=failing.where(failing > 0)))


def test_sparse_logging_names_the_setting(tmp_path):
    assert warned(inspect(write(tmp_path, clean(CELL)[::20])), "ingest.longest_gap_s")
    assert inspect(write(tmp_path, clean(CELL).drop(range(50, 70))))["warnings"] == []


def test_noise_never_reverses_the_sign(tmp_path):
    for seed in range(12):
        table = pd.DataFrame(random_samples(seed, 20 * (seed + 1)).table[:, :5], columns=COLUMNS[:5])
        np.testing.assert_array_equal(samples_of(write(tmp_path, table))["current_a"], table["current_a"])


def test_cells_that_share_a_table_are_never_merged_silently(tmp_path):
    both = pd.concat([clean(CELL).assign(x=1), clean(CELL).assign(x=2, voltage_v=CELL["voltage_v"] - 0.1)])
    both = both.sort_values("time_s", kind="stable")
    with pytest.raises(BadInput, match="--column cell_id=NAME"):
        inspect(write(tmp_path, both))
    assert inspect(write(tmp_path, both.rename(columns={"x": "Channel"})))["cell_ids"] == ["cell-1", "cell-2"]
    assert inspect(write(tmp_path, clean(CELL).assign(id=CELL.index)))["cell_ids"] == ["cell"]


def test_a_counter_is_not_taken_for_capacities_when_the_voltage_is_missing(tmp_path):
    columns = {"time_s": CELL["time_s"], "current_a": 1, "E_meas": 3, "capacity_ah": CELL["step_s"] / 3600}
    with pytest.raises(BadInput, match="--column voltage=NAME"):
        inspect(write(tmp_path, columns))


@pytest.mark.parametrize("unsigned", [False, True])
def test_a_slow_noisy_test_still_shows_its_sign(tmp_path, unsigned):
    time_s = np.arange(0, 80_000, 10)
    voltage_v = (4.2 - np.abs(time_s - 40_000) / 40_000 + np.random.default_rng(0).normal(0, 0.002, 8000)).round(3)
    current_a = np.where((time_s > 40_000) | unsigned, 0.1, -0.1)
    path = tmp_path / "slow.parquet"
    pd.DataFrame({"time_s": time_s, "current_a": current_a, "voltage_v": voltage_v}).to_parquet(path)
    assert warned(inspect(path), "may be a magnitude" if unsigned else "the sign was reversed")
