"""The acknowledgement that applies to a cell, for queries of `forecasts`.

A lone cell's is stored with its forecast. A cell in a pack has that of its pack's alert: of the pack's state if the
cell has one, and otherwise of the finding that calls it weak.
"""

from typing import Any

from sqlalchemy import ColumnElement, case, select

from kneecast_services.store.schema import forecasts, pack_alerts

latest, stored = forecasts.c, pack_alerts.c


def _of_cell(name: str) -> ColumnElement[Any]:
    def of_alert(*conditions: ColumnElement[bool]) -> ColumnElement[Any]:
        query = select(stored[name]).where(stored.pack_id == latest.pack_id, stored.is_open, *conditions)
        return query.order_by(stored.of_several_cells, stored.number).limit(1).correlate(forecasts).scalar_subquery()

    names_it = (stored.cell_id == latest.cell_id) | stored.of_several_cells
    return case(
        (latest.pack_id.is_(None), latest[name]),
        (latest.alert_state != "healthy", of_alert(stored.change == "state")),
        (latest.weak, of_alert(stored.cause == "low_capacity", names_it)),
    ).label(name)


ACKNOWLEDGED_AT, ACKNOWLEDGED_NOTE = _of_cell("acknowledged_at"), _of_cell("acknowledged_note")
