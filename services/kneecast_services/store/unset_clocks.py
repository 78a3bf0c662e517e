"""Taking out what a cell sent before its clock was set.

A time near zero is right for a laboratory cell, so it is stored. It shows itself to be false only when the cell's
dates arrive, perhaps on another topic. This applies the rule of `kneecast.telemetry.screening.unset_clock` to stored rows.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from sqlalchemy import Connection, func, select

from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.screening.clocks import DATED_FROM_S, near_epoch
from kneecast_services.store.database import among, chunks
from kneecast_services.store.reported import Reported
from kneecast_services.store.schema import readings, roll_ups, windows

_CLOCKS = ((readings, readings.c.time_ms, 0.001), (windows, windows.c.window_index, WINDOW_S))
"""Each table, its column of times, and that column's unit in seconds."""


@dataclass
class Dropped:
    cell_ids: list[str] = field(default_factory=list)
    readings: list[Reported] = field(default_factory=list)
    covered_s: float = 0.0


def drop_unset_clocks(connection: Connection, written: Iterable[tuple[str, float]]) -> Dropped:
    """Look at the locked cells for which these times were just stored, and delete what came from unset clocks."""
    pairs = list(written)
    time_s = np.array([time_s for _, time_s in pairs], np.float64)
    telling = np.flatnonzero((time_s >= DATED_FROM_S) | near_epoch(time_s))
    dropped = Dropped()
    for some in chunks(sorted({pairs[row][0] for row in telling.tolist()})):
        if cell_ids := _with_unset_clocks(connection, list(some)):
            _delete_undated(connection, cell_ids, dropped)
    return dropped


def _with_unset_clocks(connection: Connection, cell_ids: list[str]) -> list[str]:
    undated_s: defaultdict[str, list[float]] = defaultdict(list)
    for table, clock, unit_s in _CLOCKS:
        is_undated = clock < int(DATED_FROM_S / unit_s)
        query = select(table.c.cell_id, clock).where(among(connection, table.c.cell_id, cell_ids), is_undated)
        for cell_id, time in connection.execute(query):
            undated_s[cell_id].append(time * unit_s)
    suspects = [cell_id for cell_id, time_s in undated_s.items() if near_epoch(np.array(time_s)).all()]
    if not suspects:
        return []

    dated: Counter[str] = Counter()
    for table, clock, unit_s in _CLOCKS:
        is_dated = table.c.cell_id.in_(suspects) & (clock >= int(DATED_FROM_S / unit_s))
        counts = select(table.c.cell_id, func.count()).where(is_dated).group_by(table.c.cell_id)
        dated.update({row[0]: row[1] for row in connection.execute(counts)})
    return [cell_id for cell_id in suspects if dated[cell_id] >= len(undated_s[cell_id])]


def _delete_undated(connection: Connection, cell_ids: list[str], dropped: Dropped) -> None:
    of_readings, of_windows = (
        table.c.cell_id.in_(cell_ids) & (clock < int(DATED_FROM_S / unit_s)) for table, clock, unit_s in _CLOCKS
    )
    columns = (readings.c[name] for name in ("cell_id", "time_ms", "source", "capacity_ah", "soh"))
    dropped.cell_ids += cell_ids
    dropped.readings += [Reported(*row) for row in connection.execute(select(*columns).where(of_readings))]
    dropped.covered_s += sum(connection.scalars(select(windows.c.covered_s).where(of_windows)))
    connection.execute(readings.delete().where(of_readings))
    connection.execute(windows.delete().where(of_windows))
    connection.execute(roll_ups.delete().where(roll_ups.c.cell_id.in_(cell_ids)))
