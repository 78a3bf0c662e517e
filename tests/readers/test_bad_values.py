"""False values in files: each is left out and reported, and the good values beside it are kept."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import kneecast
from kneecast.errors import BadInput
from kneecast.telemetry.grid import TEMPERATURE
from tests.readers.made import assert_reads_as, cycling, inspect, samples_of, warned, write

PACK = cycling().assign(current_a=lambda cell: cell["current_a"] * 30, voltage_v=lambda cell: cell["voltage_v"] * 14)
LOG = PACK[["date", "current_a", "voltage_v", "temperature_c"]]
WEEKS = pd.DataFrame({"time_s": 1.7e9 + np.arange(40) * 604_800, "capacity_ah": np.linspace(100, 94, 40)})


def with_values(table, rows, **values):
    return table.assign(**{name: table[name].mask(table.index.isin(rows), value) for name, value in values.items()})


@pytest.mark.parametrize("rows", [[0], [90], [90, 91], [259]])
@pytest.mark.parametrize(
    "value", [{"current_a": -3276.8}, {"current_a": 6553.5}, {"voltage_v": 0}, {"voltage_v": 655.35}]
)
def test_a_no_data_code_costs_only_its_row(tmp_path, rows, value):
    summary = inspect(write(tmp_path, with_values(LOG, rows, **value)))
    assert (summary["current_min_a"], summary["current_max_a"]) == (-30, 30)
    assert (summary["voltage_min_v"], summary["voltage_max_v"]) == pytest.approx((42, 58.8), abs=0.3)
    assert summary["capacities_ah"] == pytest.approx([30, 30], rel=0.01)
    assert warned(summary, "no-data code")


@pytest.mark.parametrize("epoch", ["1970-01-01", "1980-01-06", "2000-01-01"])
@pytest.mark.parametrize("rows", [range(3), range(100, 104), range(150)])
def test_rows_from_before_the_clock_was_set(tmp_path, epoch, rows):
    unset = pd.Timestamp(epoch) + pd.to_timedelta(PACK["time_s"], "s")
    path = write(tmp_path, with_values(LOG, rows, date=unset))
    assert_reads_as(path, PACK.drop(rows))
    assert warned(inspect(path), f"among dates ({len(rows)} rows)")


@pytest.mark.parametrize(("size", "sign"), [(655.36, 1), (6553.6, 1), (6553.6, -1)])
def test_a_current_that_wraps_around(tmp_path, size, sign):
    assert_reads_as(write(tmp_path, LOG.assign(current_a=(sign * LOG["current_a"] % size).round(2))), PACK)


def test_a_chargers_large_current_is_not_taken_for_a_wrapped_one(tmp_path):
    charge = PACK[:60].assign(current_a=np.where(np.arange(60) < 30, 600, 100))
    assert_reads_as(write(tmp_path, charge[list(LOG)]), charge)


@pytest.mark.parametrize("dead", [-40, np.where(PACK.index % 9, -40, -39), 127, 0])
def test_a_dead_probe_beside_a_working_one(tmp_path, dead):
    path = write(tmp_path, LOG.drop(columns="temperature_c").assign(T1=dead, T2=LOG["temperature_c"]))
    assert_reads_as(path, PACK)
    cells = {f"Cell {number} (V)": PACK["voltage_v"] / 14 for number in (1, 2, 3)}
    samples = samples_of(write(tmp_path, pd.read_csv(path).assign(**cells)))
    np.testing.assert_allclose(samples[samples["cell_id"] == "cell-01"]["temperature_c"], PACK["temperature_c"])


def test_the_state_of_charge_shows_the_sign_where_the_voltage_is_flat(tmp_path):
    soc = (10 + PACK["current_a"].shift(fill_value=0).cumsum() / 25).round()
    path = write(tmp_path, LOG.assign(voltage_v=52.8, current_a=-LOG["current_a"], SOC=soc))
    assert_reads_as(path, PACK.assign(voltage_v=52.8))


@pytest.mark.parametrize(
    ("rows", "value"),
    [
        ([7], {"time_s": 0}),
        (range(34, 40), {"capacity_ah": 655.35}),
        (range(25), {"capacity_ah": 655.35}),
        ([20, 21], {"capacity_ah": 97_000}),
    ],
)
def test_false_rows_of_a_capacity_table(tmp_path, rows, value):
    frames = kneecast.read(write(tmp_path, with_values(WEEKS, rows, **value)))
    np.testing.assert_allclose(frames.capacity[list(WEEKS)], WEEKS.drop(rows))
    assert warned(vars(frames), "left out")


@pytest.mark.parametrize("scale", [1, 0.01])
def test_a_run_of_codes_in_a_table_of_health(tmp_path, scale):
    table = with_values(WEEKS[["time_s"]].assign(SOH=WEEKS["capacity_ah"] * scale), range(25), SOH=255)
    capacity = kneecast.read(write(tmp_path, table), nominal_capacity_ah=100).capacity
    np.testing.assert_allclose(capacity[list(WEEKS)], WEEKS[25:])


@pytest.mark.parametrize("dictionary", [True, False])
def test_a_very_long_text_in_parquet_is_refused_before_it_is_repeated(tmp_path, dictionary):
    rows = 100_000 if dictionary else 300
    ids = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * 400_000])
    table = pa.table({"cell_id": ids, "time_s": np.arange(rows), "capacity_ah": np.ones(rows)})
    pq.write_table(table, tmp_path / "a.parquet", store_schema=False, use_dictionary=dictionary, compression="zstd")
    with pytest.raises(BadInput, match="limit"):
        inspect(tmp_path / "a.parquet")


def test_damaged_neware_files_are_refused(tmp_path):
    no_records = b"NEWARE" + bytes(8) + bytes([29]) + bytes(200) + b"\x55" + bytes(300)
    with zipfile.ZipFile(tmp_path / "a.ndax", "w") as archive:
        archive.writestr("data.ndc", b"\x01" * 5000)
        archive.writestr("Step.xml", "")
    for path, complaint in (
        (write(tmp_path, no_records, "a.nda"), "no records"),
        (write(tmp_path, gzip.compress(no_records), "a.nda.gz"), "unpack it"),
        (tmp_path / "a.ndax", "damaged"),
    ):
        with pytest.raises(BadInput, match=complaint):
            inspect(path)


@pytest.mark.parametrize(("warm_c", "kept"), [([25, 25], True), ([25, 25.4], False)])
def test_zero_is_a_chambers_setting_among_settings_and_a_dead_probe_among_readings(tmp_path, warm_c, kept):
    cells = {"cold": 0.0, "cool": 10.0, "warm": np.resize(warm_c, len(PACK))}
    table = pd.concat([PACK.assign(cell_id=name, temperature_c=celsius) for name, celsius in cells.items()])
    table.to_csv(tmp_path / "chambers.csv", index=False)
    for telemetry in (table, kneecast.read(tmp_path / "chambers.csv").telemetry):
        cold = kneecast.histories_from_frames(None, telemetry)[0]
        assert cold.log.seconds[TEMPERATURE.span].any() == kept
