"""Findings on a simulated field fleet whose faults are known, by the protocol of docs/findings.md.

Run it with `python -m benchmarks.findings FOLDER NOMINAL_AH`. The folder holds a log for each pack in `packs/`, and
`truth.parquet` with a row for each cell and week: `pack_id`, `cell`, `time_s`, `capacity_ah`, `usable_ah` and `fault`.
"""

import argparse
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import kneecast
from kneecast.history import CellHistory
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast
from kneecast.model import forecast_without_model
from kneecast.planning import forecast_packs
from kneecast.settings import CohortSettings

WEEK_S = 7 * 86_400
KINDS = {"short": "self_discharge", "connection": "high_resistance", "balancer": "imbalance"}
CUT_WEEKS = {"short": 8, "connection": 4, "balancer": 50, None: 52}
WEEKS_BETWEEN_LOOKS, WEEKS_TO_CLEAR = 4, 4
TRUE_IMBALANCE, TRUE_WEAKNESS, EOL_SOH = 0.02, 0.03, 0.8


class KnownPack:
    """A pack's log with its truth. Weeks count from its first."""

    def __init__(self, log: Path, truth: pd.DataFrame, nominal_ah: float, extremes: bool) -> None:
        recording = kneecast.read(log)
        telemetry, cells = recording.telemetry, recording.cells.assign(nominal_capacity_ah=nominal_ah)
        if extremes:
            telemetry, cells = as_extremes(telemetry, cells)
        self.histories: list[CellHistory] = kneecast.histories_from_frames(None, telemetry, cells)
        self.soh = truth.pivot(index="time_s", columns="cell", values="capacity_ah") / nominal_ah
        usable = truth.groupby("time_s")["usable_ah"].first() / nominal_ah
        self.recoverable = (self.soh.min(axis=1) - usable).to_numpy()
        faulty = truth.dropna(subset="fault")
        self.fault = faulty["fault"].iloc[0] if len(faulty) else None
        self.faulty_cell = faulty["cell"].iloc[0] if len(faulty) else None
        self.fault_weeks = np.flatnonzero(self.soh.index.isin(faulty["time_s"]))
        self.onset = int(self.fault_weeks[0]) if self.fault else 0
        in_service = (self.soh.min(axis=1) > EOL_SOH) & (self.soh.index <= self.histories[0].last_s)
        self.weeks = int(in_service.sum())

    def at(self, week: int) -> PackForecast:
        known = [history.until(self.soh.index[week]) for history in self.histories]
        forecasts = [forecast_without_model(history, CohortSettings(), "") for history in known]
        return forecast_packs(forecasts, [history.cell for history in known])[0]

    def names_fault(self, finding: Finding) -> bool:
        """A balancer fails for the whole pack, and extremes name no cell, so there the cause is enough."""
        if self.fault is None or finding.kind != KINDS[self.fault]:
            return False
        return self.fault == "balancer" or len(self.histories) == 1 or numbers(finding) == [self.faulty_cell]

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
    return [int(cell_id.rsplit("-", 1)[1]) for cell_id in finding.cells]


def as_extremes(telemetry: pd.DataFrame, cells: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What a vehicle would send that gives only its total, its lowest and its highest voltage."""
    rows = telemetry.groupby("time_s")
    whole = rows[["cell_id", "current_a", "temperature_c", "soc_percent"]].first()
    voltage = rows["voltage_v"]
    whole = whole.assign(voltage_v=voltage.sum(), min_cell_voltage_v=voltage.min(), max_cell_voltage_v=voltage.max())
    return whole.reset_index(), cells.iloc[:1]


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
