"""Each cause is named for what it is, at the right cell, and sound packs are left alone."""

from dataclasses import replace

import numpy as np
import pytest

import kneecast
from kneecast.evidence.periods import Periods
from kneecast.history import CellHistory
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.spans import SPAN_WINDOWS, Span
from kneecast.telemetry import make_windows, pack_samples
from tests.support.series_packs import CURVES, DAY_S, START_S, named, pack_forecast, series_pack

chemistries = pytest.mark.parametrize("chemistry", ["nmc", "lfp"])


@chemistries
@pytest.mark.parametrize(
    ("count", "days", "extremes"), [(2, 20, False), (96, 1, False), (400, 6, False), (96, 20, True)]
)
def test_a_sound_pack_has_no_finding(chemistry, count, days, extremes):
    pack = pack_forecast(series_pack(days, count, chemistry, seed=count, extremes=extremes))
    assert (pack.findings, pack.weak_cells) == ([], [])
    assert pack.recoverable_share < 0.025


@chemistries
def test_four_faults_in_one_pack_are_told_apart(chemistry):
    faults = {"leak": {3: 0.003}, "resistance": {8: 0.8}, "capacity": {14: -0.12}, "charge": {20: -0.08}}
    pack = pack_forecast(series_pack(40, chemistry=chemistry, **faults))
    kinds = ["self_discharge", "high_resistance", "low_capacity", "imbalance"]
    assert named(pack) == list(zip(kinds, ["p-03", "p-08", "p-14", "p-20"], strict=True))
    assert [(one.size, one.unit) for one in pack.findings] == [
        (pytest.approx(size, rel=0.35), unit) for size, unit in [(9, "%/month"), (0.8, "mOhm"), (12, "%"), (8, "%")]
    ]
    assert pack.findings[0].since_s == pytest.approx(START_S + 20 * DAY_S, abs=7 * DAY_S)
    assert pack.weak_cells == ["p-14"]


@chemistries
@pytest.mark.parametrize("extremes", [False, True])
def test_a_general_spread_is_one_imbalance_and_says_what_rebalancing_brings_back(chemistry, extremes):
    charge = np.random.default_rng(1).permutation(np.linspace(-0.05, 0.05, 24))
    pack = pack_forecast(series_pack(chemistry=chemistry, charge=charge, extremes=extremes))
    [finding] = pack.findings
    lowest = {None} if extremes else {f"p-{number + 1:02}" for number in charge.argsort()[:3]}
    assert (finding.kind, finding.cell_id in lowest, finding.cells, pack.weak_cells) == ("imbalance", True, [], [])
    assert pack.recoverable_share == pytest.approx(0.1, abs=0.025)
    assert pack.recoverable_kwh == pytest.approx(pack.recoverable_share * 24 * 0.36, rel=0.1)


@pytest.mark.parametrize(
    ("fault", "kind"), [({"leak": {3: 0.003}}, "self_discharge"), ({"resistance": {3: 1.2}}, "high_resistance")]
)
def test_a_weak_cell_is_still_named_for_a_leak_or_a_bad_connection(fault, kind):
    pack = pack_forecast(series_pack(40, capacity={3: -0.1}, **fault))
    assert named(pack) == [(kind, "p-03"), ("low_capacity", "p-03")]


def test_a_slow_leak_that_goes_on_is_not_taken_for_drift():
    pack = pack_forecast(series_pack(700, count=8, leak={3: 0.0003}))
    assert named(pack) == [("self_discharge", "p-03")]


def test_a_few_cells_that_stand_apart_are_each_named():
    pack = pack_forecast(series_pack(count=48, charge={5: -0.09, 17: 0.06, 40: -0.07}))
    assert named(pack) == [("imbalance", cell_id) for cell_id in ("p-05", "p-40", "p-17")]


@chemistries
@pytest.mark.parametrize(("per_module", "module"), [(14, 3), (None, None)])
def test_a_worn_module_is_one_finding(chemistry, per_module, module):
    worn = range(29, 43)
    faults = {"capacity": dict.fromkeys(worn, -0.1), "resistance": dict.fromkeys(worn, 0.3)}
    pack = pack_forecast(series_pack(count=98, chemistry=chemistry, per_module=per_module, **faults))
    [finding] = pack.findings
    assert (finding.kind, finding.cell_id, finding.module) == ("low_capacity", None, module)
    assert finding.cells == pack.weak_cells == [f"p-{number}" for number in worn]


def test_many_scattered_weak_cells_are_one_finding_that_names_the_weakest():
    pack = pack_forecast(series_pack(count=96, capacity=dict.fromkeys(range(5, 96, 12), -0.1) | {41: -0.16}))
    assert (named(pack), len(pack.weak_cells)) == ([("low_capacity", "p-41")], 8)


@chemistries
@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ({"leak": {3: 0.004}}, "self_discharge"),
        ({"resistance": {3: 3}}, "high_resistance"),
        ({"capacity": {3: -0.18}}, "low_capacity"),
    ],
)
def test_the_lowest_and_highest_voltage_show_the_cause_without_the_cell(chemistry, fault, kind):
    assert named(pack_forecast(series_pack(40, chemistry=chemistry, extremes=True, **fault))) == [(kind, None)]


def test_a_pack_that_says_where_its_lowest_cell_lies_has_it_named():
    pack = pack_forecast(series_pack(40, extremes=True, places=True, leak={19: 0.004}))
    assert named(pack) == [("self_discharge", "p-19")]


def test_without_a_soc_a_flat_curve_shows_a_connection_and_claims_nothing_of_balance():
    pack = pack_forecast(series_pack(chemistry="lfp", soc=False, resistance={8: 0.8}, charge={3: -0.08}))
    assert (named(pack), pack.recoverable_share) == ([("high_resistance", "p-08")], None)


def test_without_a_soc_a_sloping_curve_still_shows_a_leak():
    assert named(pack_forecast(series_pack(40, soc=False, leak={3: 0.003}))) == [("self_discharge", "p-03")]


def offset(voltage_v, random):
    voltage_v[:, 6] -= 0.025


def bad_wire(voltage_v, random):
    voltage_v[:, 6:8] += [0.04, -0.04]


def loose_wire(voltage_v, random):
    voltage_v[:, 6:8] += (random.random((len(voltage_v), 1)) < 0.2) * np.array([0.06, -0.06])


def stuck(voltage_v, random):
    voltage_v[:, 6] = voltage_v[:, 6].mean()


def silent(voltage_v, random):
    voltage_v[1500:, 6] = 65.535


@chemistries
@pytest.mark.parametrize(("misread", "cells"), [(offset, 1), (bad_wire, 2), (loose_wire, 2), (stuck, 1), (silent, 1)])
def test_a_bad_sensor_is_not_taken_for_a_bad_cell(chemistry, misread, cells):
    pack = pack_forecast(series_pack(chemistry=chemistry, misread=misread))
    assert [(one.kind, one.cells) for one in pack.findings] == [("sensor", ["p-07", "p-08"][:cells])]
    assert pack.recoverable_share < 0.02


@chemistries
@pytest.mark.parametrize("rows", [slice(-120, -115), slice(-1000, None, 2)])
def test_a_glitch_or_a_voltage_that_is_often_missing_is_no_finding(chemistry, rows):
    def misread(voltage_v, random):
        voltage_v[rows, 6] += 65 if rows.step else -0.8

    assert pack_forecast(series_pack(chemistry=chemistry, misread=misread)).findings == []


@pytest.mark.parametrize("seed", range(20))
def test_any_log_gives_finite_offsets_and_a_forecast(seed):
    random = np.random.default_rng(seed)
    rows, count = random.choice([2, 5, 40, 900]), random.integers(1, 9)

    def signal(middle, spread, *shape):
        values = middle + random.choice([0, 0.01, 1]) * spread * random.normal(size=(rows, *shape))
        return np.where(random.random(values.shape) < random.choice([0, 0, 0.4]), np.nan, values)

    time_s = START_S + np.cumsum(random.choice([10, 300, 9e4, 3e7], rows, p=[0.2, 0.76, 0.038, 0.002]))
    current_a, voltage_v = signal(random.choice([0, 20]), 50), signal(3.5, 0.1, count)
    samples = pack_samples(time_s, current_a, voltage_v, None, signal(50, 40) if seed % 3 else None)
    log = Log(make_windows(samples))
    cells = [Cell(cell_id=f"p-{number}", pack_id="p", nominal_capacity_ah=100) for number in range(1, count + 1)]
    pack = pack_forecast([CellHistory(cell, windows=log, position=cell.cell_id[2:]) for cell in cells])
    assert pack.recoverable_share is None or 0 <= pack.recoverable_share <= 1
    assert log.offsets is None or np.isfinite([log.offsets.charge_error, log.offsets.capacity_error]).all()


def test_a_new_cell_does_not_inherit_the_finding_of_the_one_it_replaced():
    cells = series_pack(capacity={1: -0.12})
    cells[0] = replace(cells[0], cell=cells[0].cell.model_copy(update={"started_at_s": START_S + 29 * DAY_S}))
    assert pack_forecast(cells).findings == []


def started_on(day, cells):
    return [replace(one, cell=one.cell.model_copy(update={"started_at_s": START_S + day * DAY_S})) for one in cells]


def test_a_leak_from_before_a_pack_entered_service_is_named_if_it_goes_on():
    assert named(pack_forecast(started_on(45, series_pack(80, leak={3: 0.002})))) == [("self_discharge", "p-03")]


def test_a_sound_cell_that_was_fitted_short_of_charge_never_becomes_a_leak():
    def fitted_low(voltage_v, random):
        soc, volts = CURVES["nmc"]
        voltage_v[10 * 288 :, 2] = np.interp(np.interp(voltage_v[10 * 288 :, 2], volts, soc) - 0.15, soc, volts)

    cells = started_on(10, series_pack(102, count=8, misread=fitted_low))
    assert "self_discharge" not in {finding.kind for finding in pack_forecast(cells).findings}


@pytest.mark.parametrize("seed", range(3))
def test_periods_stay_few_and_do_not_depend_on_how_windows_arrived(seed):
    sums, random = series_pack(30, 4)[0].log.sums, np.random.default_rng(seed)
    sums = sums.rows(random.integers(60, size=7300))
    sums.pack["middle_s"] = START_S + (np.arange(7300) + 0.5) * DAY_S / 2
    at_once, in_parts = Periods().extended(sums).mates, Periods()
    for rows in np.split(np.arange(7300), np.sort(random.integers(7300, size=20))):
        in_parts = in_parts.extended(sums.rows(rows))
    assert in_parts.mates.day.tolist() == at_once.day.tolist()
    assert in_parts.mates.time_s == pytest.approx(at_once.time_s, abs=0.01)
    assert in_parts.mates.of_cells["deviation"] == pytest.approx(at_once.of_cells["deviation"])
    assert (len(at_once) < 64, np.diff(at_once.day)[-5:].tolist()) == (True, [1] * 5)


@pytest.mark.parametrize("extremes", [False, True])
def test_findings_are_the_same_once_windows_are_merged_into_spans(extremes):
    cells = series_pack(40, 6, leak={3: 0.004}, extremes=extremes)
    stretches = {}
    for window in cells[0].log:
        stretches.setdefault(window.index // SPAN_WINDOWS, []).append(window)
    log = Log(Span.from_bytes(Span.of(windows).to_bytes()) for windows in stretches.values())
    findings = pack_forecast(cells).findings
    assert pack_forecast([replace(cell, windows=log) for cell in cells]).findings == findings != []


@pytest.mark.parametrize(
    ("car", "nominal_ah", "expected"),
    [
        ("car1", 120, [("imbalance", "car1-10")]),
        ("car2", 120, [("self_discharge", "car2-82"), ("imbalance", None)]),
        ("car4", 135, []),
    ],
)
def test_real_cars(shared_data, car, nominal_ah, expected):
    log = kneecast.read(shared_data / "cars" / f"{car}.parquet")
    cells = kneecast.histories_from_frames(None, log.telemetry, log.cells.assign(nominal_capacity_ah=nominal_ah))
    pack = pack_forecast(cells)
    assert (named(pack), pack.weak_cells) == (expected, [])
