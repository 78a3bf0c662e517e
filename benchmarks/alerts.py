"""The alerts of whole simulated lives, by the protocol of docs/results.md.

`python -m benchmarks.alerts FOLDER NOMINAL_AH` replays a fleet that is laid out as `benchmarks.health` describes.
With no folder, it replays packs of 96 cells from Kneecast's own simulator.
"""

import argparse
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kneecast
from benchmarks.health import KnownPack, read_packs
from kneecast.alerts import SEVERITY, AlertMemory, advance, is_in_doubt
from kneecast.alerts.packs import Standing, pack_state, review_findings
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell, Forecast
from kneecast.model import Model
from kneecast.planning import forecast_packs
from kneecast.simulation.field import simulate_packs
from kneecast.units import DAY_S, YEAR_S

NOTICE_S, PAST_THE_END_S = 90 * DAY_S, 91 * DAY_S
SIMULATED_PACKS, SIMULATED_CELLS = 12, 96


class Life(NamedTuple):
    """A pack's truth, and its cells' forecasts at each look. An event that never comes is infinitely late."""

    cells: list[Cell]
    knee_s: float
    end_s: float
    horizon_s: float
    looks: list[list[Forecast]]


def simulated_packs() -> Iterator[KnownPack]:
    options = {"years": 8, "stagger_years": 0, "whole_pack_tests": True, "checked_share": 1, "sample_interval_s": 900}
    for pack in simulate_packs("buses", SIMULATED_PACKS, cells_per_pack=SIMULATED_CELLS, **options):
        in_service = [replace(one, cell=cell) for one, cell in zip(pack.histories(), pack.cells, strict=True)]
        time_s = np.arange(pack.start_s, pack.end_s + 7 * DAY_S, 7 * DAY_S)
        yield KnownPack(in_service, in_service[0].pack_readings, time_s, pack.soh(time_s).min(axis=1))


def live(model: Model, pack: KnownPack, step_s: float, tests: int | None) -> Life:
    truth = Cell(cell_id="truth", nominal_capacity_ah=1, started_at_s=pack.time_s[0])
    seen = kneecast.observe(CellHistory(truth, make_readings(pack.time_s, pack.weakest_soh)))
    knee_s, end_s = (event.time_s or np.inf for event in (seen.knee, seen.eol))
    histories = pack.with_tests(tests)
    times_s = np.arange(pack.time_s[0] + step_s, min(end_s + PAST_THE_END_S, histories[0].log[-1].last_s), step_s)
    looks = [model.forecast([history.until(time_s) for history in histories]) for time_s in times_s]
    return Life([history.cell for history in histories], knee_s, end_s, model.card.alert_horizon_s or np.inf, looks)


def lives(packs: Sequence[KnownPack], step_s: float, tests: int | None) -> Iterator[Life]:
    """Packs 0, 1, 4, 5 and so on train, with all their tests, and the rest are replayed. Then the reverse."""
    halves = [[pack for number, pack in enumerate(packs) if number // 2 % 2 == half] for half in (0, 1)]
    for training, replayed in (halves, halves[::-1]):
        model = kneecast.train([history for pack in training for history in pack.with_tests(None)])
        yield from (live(model, pack, step_s, tests) for pack in replayed)


def replay(life: Life) -> dict[str, float]:
    """One pack's record. A figure that does not apply to it is NaN."""
    memories = {cell.cell_id: AlertMemory() for cell in life.cells}
    states, warned_s, standing, announced, ended = ["healthy"], np.inf, {}, [], 0
    for forecasts in life.looks:
        in_doubt = is_in_doubt(forecasts)
        for one in forecasts:
            memories[one.cell_id] = advance(memories[one.cell_id], one, in_pack=True, pack_in_doubt=in_doubt)
        [pack] = forecast_packs(forecasts, life.cells)
        state, _ = pack_state(pack, {cell_id: memory.state for cell_id, memory in memories.items()})
        if state != states[-1]:
            states.append(state)
            warned_s = min(warned_s, pack.as_of_s)
        review = review_findings(standing, pack, memories)
        seen = review.seen | dict(enumerate(review.new, len(announced)))
        standing = {key: one for key, one in standing.items() if key not in review.ended}
        standing |= {key: Standing(finding, pack.as_of_s) for key, finding in seen.items()}
        announced += [(finding.kind, finding.cell_id, finding.module) for finding in review.new]
        ended += len(review.ended)
    has_ended = life.end_s <= pack.as_of_s
    return {
        "in_time": float(warned_s < life.knee_s or warned_s <= life.end_s - NOTICE_S) if has_ended else np.nan,
        "early": float(warned_s + 2 * life.horizon_s < min(life.knee_s, life.end_s)),
        "notice_days": (life.end_s - warned_s) / DAY_S if has_ended else np.nan,
        "changes": len(states) - 1 if has_ended else np.nan,
        "fell": float((np.diff([SEVERITY.index(state) for state in states]) < 0).any()),
        "finding_messages": len(announced) + ended,
        "findings_again": sum(count - 1 for count in Counter(announced).values()),
        "years": (pack.as_of_s - life.looks[0][0].as_of_s) / YEAR_S,
    }


def summary(records: Sequence[dict[str, float]]) -> dict[str, object]:
    column = {name: np.array([record[name] for record in records]) for name in records[0]}
    return {
        "warned_in_time": f"{np.nansum(column['in_time']):.0f} of {np.isfinite(column['in_time']).sum()} that ended",
        "over_two_horizons_early": f"{column['early'].sum():.0f} of {len(records)}",
        "median_days_before_the_end": round(np.nanmedian(column["notice_days"])),
        "median_and_most_changes_of_state": np.nanquantile(column["changes"], [0.5, 1]).tolist(),
        "packs_whose_state_fell": int(column["fell"].sum()),
        "messages_of_findings_per_pack_year": round(column["finding_messages"].sum() / column["years"].sum(), 2),
        "findings_raised_again": int(column["findings_again"].sum()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.alerts", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("nominal_ah", type=float, nargs="?")
    parser.add_argument("--days", type=float, default=28, help="the time between forecasts")
    parser.add_argument(
        "--own-tests", action="store_true", help="give a replayed pack all its tests, not just its first"
    )
    asked = parser.parse_args()
    fleet = read_packs(asked.folder, asked.nominal_ah, extremes_only=False) if asked.folder else simulated_packs()
    replayed = lives(list(fleet), asked.days * DAY_S, None if asked.own_tests else 1)
    print(json.dumps(summary([replay(life) for life in replayed])))
