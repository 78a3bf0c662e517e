"""How past forecasts fared on the cells that have since reached their knee or end of life.

A stored forecast was made from the cell's data as it then stood, by a model that could not have seen what followed.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sqlalchemy import Subquery, func, select

from kneecast.arrays import Floats, Ints
from kneecast_services.store.engines.database import Database
from kneecast_services.store.schema import cells, forecast_history, forecasts
from kneecast_services.store.schema.results import ENDED

STAGES = ("first third", "middle third", "last third")
MOST_CELLS = 1000
FEWEST_PACKS = 5
"""Pack-mates share their fate, so a score from fewer packs and lone cells than this may be luck."""


@dataclass(frozen=True)
class Score:
    """Each cell counts once in a stage: by the median error, and the share of intervals that held the truth."""

    event: str
    stage: str
    """The part of the time from the cell's start to the event in which the forecasts were made."""
    cells: int
    forecasts: int
    median_error_percent: float
    coverage: float | None
    median_error_s: float
    packs: int
    """The packs and lone cells that the cells make up."""
    guess_error_s: float | None
    """The error of guessing the median age at which the cohort's cells met the event, which takes hindsight.

    It is None if fewer than FEWEST_PACKS have met it.
    """


class Ages(NamedTuple):
    """The ages at which cells were seen to meet an event."""

    age_s: dict[str, float]
    packs: int


def track_record(database: Database, cohort: str) -> list[Score]:
    """Scores over the last MOST_CELLS cells to reach each event. Stages without a dated forecast are left out."""
    return [score for event in ("knee", "eol") for score in _scores(database, cohort, event)]


def guess_error(database: Database, cohort: str, cell_ids: Collection[str]) -> float | None:
    """The median relative error of giving the median life to each of these cells that has been seen to end."""
    ages, wanted = _ages(database, cohort, "eol"), set(cell_ids)
    lives_s = np.array([age_s for cell_id, age_s in ages.age_s.items() if cell_id in wanted and age_s > 0])
    if min(len(lives_s), ages.packs) < FEWEST_PACKS:
        return None
    return float(np.median(np.abs(np.median(lives_s) / lives_s - 1)))


def shared_cycle_s(database: Database, cell_ids: Collection[str]) -> float | None:
    """The seconds that stand for a cycle, if these cells' clocks all count cycles alike. The first few are asked."""
    query = select(cells.c.cycle_s).where(cells.c.cell_id.in_(list(cell_ids)[:MOST_CELLS])).distinct()
    with database.reading() as connection:
        found = connection.scalars(query).all()
    return found[0] if len(found) == 1 else None


def _truths(cohort: str, event: str) -> Subquery:
    happened = forecasts.c[f"{event}_time_s"]
    among = [forecasts.c.urgency >= ENDED] if event == "eol" else []  # an index finds these
    return (
        select(forecasts.c.cell_id, forecasts.c.pack_id, happened.label("truth_s"))
        .where(forecasts.c.cohort == cohort, forecasts.c[f"{event}_observed"], happened.is_not(None))
        .where(*among)
        .order_by(happened.desc())
        .limit(MOST_CELLS)
        .subquery()
    )


def _packs_among(cells_and_packs: Iterable[tuple[str, str | None]]) -> int:
    return len({(pack_id, None if pack_id else cell_id) for cell_id, pack_id in cells_and_packs})


def _ages(database: Database, cohort: str, event: str) -> Ages:
    truths, past = _truths(cohort, event), forecast_history.c
    query = (
        select(truths.c.cell_id, truths.c.pack_id, truths.c.truth_s - func.max(past.start_s))
        .join_from(truths, forecast_history, past.cell_id == truths.c.cell_id)
        .group_by(truths.c.cell_id, truths.c.pack_id, truths.c.truth_s)
    )
    with database.reading() as connection:
        rows = connection.execute(query).all()
    return Ages({cell_id: age_s for cell_id, _, age_s in rows}, _packs_among((row[0], row[1]) for row in rows))


def _scores(database: Database, cohort: str, event: str) -> list[Score]:
    truths, past = _truths(cohort, event), forecast_history.c
    said = [past[f"{event}_{part}_s"] for part in ("time", "lower", "upper")]
    query = (
        select(past.cell_id, truths.c.pack_id, past.start_s, past.as_of_s, truths.c.truth_s, *said)
        .join_from(forecast_history, truths, past.cell_id == truths.c.cell_id)
        .where(past.as_of_s < truths.c.truth_s, past.as_of_s >= past.start_s, said[0].is_not(None))
    )
    with database.reading() as connection:
        rows = connection.execute(query).all()
    if not rows:
        return []
    _, cell = np.unique([row[0] for row in rows], return_inverse=True)
    start, as_of, truth, forecast, lower, upper = np.array([row[2:] for row in rows], float).T
    error_s = np.abs(forecast - truth)
    ages = _ages(database, cohort, event)
    # Even a guess knows that what has not happened yet is no earlier than now.
    guess = np.maximum(start + np.median(list(ages.age_s.values()) or 0), as_of)
    # An interval that runs past the horizon has no upper end.
    held = np.where(np.isnan(lower), np.nan, (lower <= truth) & ~(upper < truth))
    stage_of = (len(STAGES) * (as_of - start) / (truth - start)).astype(int)
    scores = []
    for number, stage in enumerate(STAGES):
        here = np.flatnonzero(stage_of == number)
        if not len(here):
            continue
        here = here[np.argsort(cell[here])]
        by_cell = np.split(here, np.flatnonzero(np.diff(cell[here])) + 1)
        shares = [np.nanmean(held[own]) for own in by_cell if not np.isnan(held[own]).all()]
        scores.append(
            Score(
                event=event,
                stage=stage,
                cells=len(by_cell),
                forecasts=len(here),
                median_error_percent=_median_by_cell(100 * error_s / (truth - start), by_cell),
                coverage=float(np.mean(shares)) if shares else None,
                median_error_s=_median_by_cell(error_s, by_cell),
                packs=_packs_among((rows[own[0]][0], rows[own[0]][1]) for own in by_cell),
                guess_error_s=_median_by_cell(np.abs(guess - truth), by_cell) if ages.packs >= FEWEST_PACKS else None,
            )
        )
    return scores


def _median_by_cell(values: Floats, by_cell: Sequence[Ints]) -> float:
    return float(np.median([np.median(values[own]) for own in by_cell]))
