"""Stored telemetry as stretches of covered time, each of which can be deleted only whole."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, bindparam, select

from kneecast.arrays import Ints
from kneecast.spans import Span
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.store.routes import Routes
from kneecast_services.store.schema import windows
from kneecast_services.store.schema.spans import spans


class Stretch(NamedTuple):
    """A window or a span."""

    stored_id: str
    is_span: bool
    number: int
    covered_ms: Ints
    """Its covered intervals, on the cell's clock."""


def stored_stretches(connection: Connection, sent_id: str) -> Iterator[Stretch]:
    """The windows and spans that hold what was sent under this id, those of its old lives too."""
    routes = Routes(connection, "cell", [sent_id])
    for stored_id in sorted({step.stored_id for step in routes.steps(sent_id) if step.stored_id}):
        found = []
        query = select(windows.c.window_index, windows.c.intervals).where(windows.c.cell_id == stored_id)
        for index, data in connection.execute(query).all():
            covered_ms = np.frombuffer(data, "<i4").astype(np.int64).reshape(-1, 2) + index * WINDOW_MS
            found.append(Stretch(stored_id, False, index, covered_ms))
        query = select(spans.c.span_index, spans.c.data).where(spans.c.cell_id == stored_id)
        for index, data in connection.execute(query).all():
            span = Span.from_bytes(data)
            found.append(Stretch(stored_id, True, index, span.intervals_ms + span.index * WINDOW_MS))
        for stretch in found:
            first_ms, last_ms = int(stretch.covered_ms[0, 0]), int(stretch.covered_ms[-1, 1]) - 1
            if routes.at(sent_id, first_ms) == routes.at(sent_id, last_ms) == stored_id:
                yield stretch


def delete_stretches(connection: Connection, stretches: Collection[Stretch]) -> None:
    """Delete these windows and spans. The caller must hold their cells' locks, and delete their roll-ups."""
    for is_span, number in ((False, windows.c.window_index), (True, spans.c.span_index)):
        if keys := [{"id": each.stored_id, "number": each.number} for each in stretches if each.is_span == is_span]:
            table = number.table
            connection.execute(
                table.delete().where(table.c.cell_id == bindparam("id"), number == bindparam("number")), keys
            )
