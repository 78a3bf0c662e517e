"""Findings on a simulated field fleet whose faults are known, by the protocol of docs/results.md.

Run it with `python -m benchmarks.findings FOLDER NOMINAL_AH`. The folder holds a log for each pack in `packs/`, and
`truth.parquet` with a row for each cell and week: `pack_id`, `cell`, `time_s`, `capacity_ah`, `usable_ah` and `fault`.
"""

import argparse
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from kneecast.findings import Diagnosis
from kneecast.logs import Log
from kneecast.messages import Cell, Forecast
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast
from kneecast.planning import forecast_packs
from kneecast.telemetry import Samples, make_windows, pack_samples

WEEK_S = 7 * 86_400
KINDS = {"short": "self_discharge", "connection": "high_resistance", "balancer": "imbalance"}
CUT_WEEKS = {"short": 8, "connection": 4, "balancer": 50, None: 52}
WEEKS_BETWEEN_LOOKS, WEEKS_TO_CLEAR = 4, 4
TRUE_IMBALANCE, TRUE_WEAKNESS, EOL_SOH = 0.02, 0.03, 0.8


class KnownPack:
    """A pack's log with its truth. Weeks count from its first."""

    def __init__(self, log: Path, truth: pd.DataFrame, nominal_ah: float, extremes: bool) -> None:
        self.log, self.nominal_ah = read_log(log, extremes), nominal_ah
        self.soh = truth.pivot(index="time_s", columns="cell", values="capacity_ah") / nominal_ah
        usable = truth.groupby("time_s")["usable_ah"].first() / nominal_ah
        self.recoverable = (self.soh.min(axis=1) - usable).to_numpy()
        faulty = truth.dropna(subset="fault")
        self.fault = faulty["fault"].iloc[0] if len(faulty) else None
        self.faulty_cell = faulty["cell"].iloc[0] if len(faulty) else None
        self.fault_weeks = np.flatnonzero(self.soh.index.isin(faulty["time_s"]))
        self.onset = int(self.fault_weeks[0]) if self.fault else 0
        in_service = (self.soh.min(axis=1) > EOL_SOH) & (self.soh.index <= self.log[-1].last_s)
        self.weeks = int(in_service.sum())

    def at(self, week: int) -> PackForecast:
        """The findings alone: a whole forecast would spend most of its time on health."""
        offsets = self.log.until(self.soh.index[week]).offsets
        positions, diagnosis = (offsets and offsets.cells) or ("1",), offsets and Diagnosis(offsets, self.nominal_ah)
        cells = [Cell(cell_id=position.zfill(4), pack_id="pack") for position in positions]
        forecasts = [
            Forecast(cell_id=cell.cell_id, cohort="", as_of_s=0, status="no_model").model_copy(
                update=diagnosis.fields(cell, position) if diagnosis else {}
            )
            for cell, position in zip(cells, positions, strict=True)
        ]
        return forecast_packs(forecasts, cells)[0]

    def names_fault(self, finding: Finding) -> bool:
        """A balancer fails for the whole pack, and extremes name no cell, so there the cause is enough."""
        if self.fault is None or finding.kind != KINDS[self.fault]:
            return False
        return self.fault == "balancer" or not finding.cells or numbers(finding) == [self.faulty_cell]

    def is_false(self, finding: Finding, week: int) -> bool:
        if self.names_fault(finding) and self.onset <= week <= self.fault_weeks[-1] + WEEKS_TO_CLEAR:
            return False
        if finding.kind == "imbalance":
            return self.recoverable[max(week - WEEKS_TO_CLEAR, 0) : week + 1].max() < TRUE_IMBALANCE
        if finding.kind == "low_capacity":
            deficit = 1 - self.soh.iloc[week] / self.soh.iloc[week].median()
            return deficit[numbers(finding) or [deficit.idxmax()]].min() < TRUE_WEAKNESS
        return True


def numbers(finding: Finding) -> list[int]:
    return [int(cell_id) for cell_id in finding.cells]


def read_log(path: Path, extremes: bool) -> Log:
    """With `extremes`, only what a vehicle sends that gives its total, its lowest and its highest voltage."""
    table = pd.read_parquet(path)
    voltage_v = table.filter(regex=r"^cell_\d+_voltage_v$").to_numpy(float)
    time_s, current_a, *rest = table[["time_s", "current_a", "temperature_c", "soc_percent"]].to_numpy(float).T
    if not extremes:
        return Log(make_windows(pack_samples(time_s, current_a, voltage_v, *rest)))
    ends = {"min_cell_voltage_v": voltage_v.min(axis=1), "max_cell_voltage_v": voltage_v.max(axis=1)}
    return Log(make_windows(Samples.of(time_s, current_a, voltage_v.sum(axis=1), *rest, **ends)))


def measure(folder: Path, nominal_ah: float, extremes: bool) -> dict[str, object]:
    named, false_at_cut, errors, imbalanced_errors, delays = [], 0, [], [], {fault: [] for fault in KINDS}
    false_over_life, weeks = Counter(), 0
    for pack_id, truth in pd.read_parquet(folder / "truth.parquet").groupby("pack_id"):
        pack = KnownPack(folder / "packs" / f"{pack_id}.parquet", truth, nominal_ah, extremes)
        cut = pack.onset + CUT_WEEKS[pack.fault]
        forecast = pack.at(cut)
        false_at_cut += sum(pack.is_false(finding, cut) for finding in forecast.findings)
        errors.append(error_points(forecast, pack.recoverable[cut]))
        if pack.fault:
            named.append(any(map(pack.names_fault, forecast.findings)))
            seen = (week for week in pack.fault_weeks if any(map(pack.names_fault, pack.at(week).findings)))
            first = next(seen, None)
            delays[pack.fault].append(None if first is None else int(first - pack.onset))

        standing: set[tuple[str, str | None]] = set()
        for week in range(WEEKS_BETWEEN_LOOKS, pack.weeks, WEEKS_BETWEEN_LOOKS):
            forecast = pack.at(week)
            false = {(one.kind, one.cell_id) for one in forecast.findings if pack.is_false(one, week)}
            false_over_life.update(kind for kind, _ in false - standing)
            standing = false
            if pack.recoverable[week] > 0.04:
                imbalanced_errors.append(error_points(forecast, pack.recoverable[week]))
        weeks += pack.weeks
    return {
        "faults_named": f"{sum(named)} of {len(named)}",
        "false_findings_at_the_cuts": int(false_at_cut),
        "recoverable_error_points_at_the_cuts": summary(errors),
        "recoverable_error_points_whenever_over_4": summary(imbalanced_errors),
        "weeks_until_found": delays,
        "pack_years": round(weeks / 52, 1),
        "false_findings_over_life": dict(false_over_life),
        "false_findings_per_pack_year": round(52 * false_over_life.total() / weeks, 3),
    }


def error_points(forecast: PackForecast, true_share: float) -> float:
    """An unknown share counts as 100 points."""
    return 100.0 if forecast.recoverable_share is None else 100 * abs(forecast.recoverable_share - true_share)


def summary(errors: list[float]) -> dict[str, float]:
    within = {f"within_{points}": sum(error <= points for error in errors) for points in (3, 5)}
    return {
        "count": len(errors),
        "median": round(float(np.median(errors)), 1),
        **{k: int(n) for k, n in within.items()},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.findings", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("nominal_ah", type=float)
    parser.add_argument("--extremes", action="store_true", help="use only the total, lowest and highest voltage")
    arguments = parser.parse_args()
    print(json.dumps(measure(arguments.folder, arguments.nominal_ah, arguments.extremes)))
