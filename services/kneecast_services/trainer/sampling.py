"""Which cells of a large cohort a model is trained on."""

import hashlib
import heapq
from collections.abc import Iterable

from sqlalchemy import Connection, exists, func, select

from kneecast.health.curve import NEARLY_THERE_SOH
from kneecast.model import MOST_TRAINING_CELLS
from kneecast.settings import CohortSettings
from kneecast_services.store import Store
from kneecast_services.store.histories import Histories
from kneecast_services.store.schema import cells, forecasts, readings, windows

FEWEST_DEAD_CELLS = 40
"""Dead cells are favoured only up to this many. They are the short-lived ones, so more would make forecasts short."""


def training_cells(store: Store, cohort: str, settings: CohortSettings) -> Histories:
    """The whole cohort, or a sample of its cells with data that changes little as the fleet grows.

    A few whole lives among many young cells are all that dates can be learnt from, so they are kept.
    """
    cell_ids = store.cell_ids(cohort)
    if len(cell_ids) > MOST_TRAINING_CELLS:
        readings_exist, windows_exist = (
            exists().where(table.c.cell_id == cells.c.cell_id) for table in (readings, windows)
        )
        with store.database.reading() as connection:
            dead = _draw(_likely_dead(connection, cohort, settings), FEWEST_DEAD_CELLS)
            query = select(cells.c.cell_id).where(cells.c.cohort == cohort, readings_exist | windows_exist)
            others = set(connection.scalars(query)) - set(dead)
        cell_ids = sorted(dead + _draw(others, MOST_TRAINING_CELLS - len(dead)))
    return Histories(store.database, cell_ids)


def _draw(cell_ids: Iterable[str], count: int) -> list[str]:
    return heapq.nsmallest(count, cell_ids, key=lambda name: hashlib.sha256(name.encode()).digest())


def _likely_dead(connection: Connection, cohort: str, settings: CohortSettings) -> set[str]:
    """By their forecasts; cells that have none yet, by their lowest reported capacity."""
    seen = select(forecasts.c.cell_id).where(forecasts.c.cohort == cohort, forecasts.c.eol_observed)
    highest_ah = func.max(readings.c.capacity_ah)
    nominal_ah = func.coalesce(func.max(cells.c.nominal_capacity_ah), highest_ah)
    end_ah = (settings.eol_soh + NEARLY_THERE_SOH) * (nominal_ah if settings.reference == "nominal" else highest_ah)
    fallen = (
        select(cells.c.cell_id)
        .join(readings, readings.c.cell_id == cells.c.cell_id)
        .where(cells.c.cohort == cohort, ~exists().where(forecasts.c.cell_id == cells.c.cell_id))
        .group_by(cells.c.cell_id)
        .having(func.min(readings.c.capacity_ah) <= end_ah)
    )
    return {*connection.scalars(seen), *connection.scalars(fallen)}
