"""How past forecasts fared on the cells that have since reached their knee or end of life.

A stored forecast was made from the cell's data as it then stood, by a model that could not have seen what followed.
"""

from dataclasses import dataclass

import numpy as np
from sqlalchemy import select

from kneecast_services.store.database import Database
from kneecast_services.store.schema import forecast_history, forecasts

STAGES = ("first third", "middle third", "last third")
MOST_CELLS = 1000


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


def track_record(database: Database, cohort: str) -> list[Score]:
    """Scores over the last MOST_CELLS cells to reach each event. Stages without a dated forecast are left out."""
    return [score for event in ("knee", "eol") for score in _scores(database, cohort, event)]


def _scores(database: Database, cohort: str, event: str) -> list[Score]:
    past, happened = forecast_history.c, forecasts.c[f"{event}_time_s"]
    truths = (
        select(forecasts.c.cell_id, happened.label("truth_s"))
        .where(forecasts.c.cohort == cohort, forecasts.c[f"{event}_observed"], happened.is_not(None))
        .order_by(happened.desc())
        .limit(MOST_CELLS)
        .subquery()
    )
    said = [past[f"{event}_{part}_s"] for part in ("time", "lower", "upper")]
    query = (
        select(past.cell_id, past.start_s, past.as_of_s, truths.c.truth_s, *said)
        .join_from(forecast_history, truths, past.cell_id == truths.c.cell_id)
        .where(past.as_of_s < truths.c.truth_s, past.as_of_s >= past.start_s, said[0].is_not(None))
    )
    with database.reading() as connection:
        rows = connection.execute(query).all()
    if not rows:
        return []
    _, cell = np.unique([row[0] for row in rows], return_inverse=True)
    start, as_of, truth, forecast, lower, upper = np.array([row[1:] for row in rows], float).T
    error = 100 * np.abs(forecast - truth) / (truth - start)
    # An interval that runs past the horizon has no upper end.
    held = np.where(np.isnan(lower), np.nan, (lower <= truth) & ~(upper < truth))
    stage_of = (len(STAGES) * (as_of - start) / (truth - start)).astype(int)
    scores = []
    for number, stage in enumerate(STAGES):
        rows_here = np.flatnonzero(stage_of == number)
        if len(rows_here):
            rows_here = rows_here[np.argsort(cell[rows_here])]
            by_cell = np.split(rows_here, np.flatnonzero(np.diff(cell[rows_here])) + 1)
            shares = [np.nanmean(held[own]) for own in by_cell if not np.isnan(held[own]).all()]
            median = float(np.median([np.median(error[own]) for own in by_cell]))
            scores.append(
                Score(event, stage, len(by_cell), len(rows_here), median, float(np.mean(shares)) if shares else None)
            )
    return scores
