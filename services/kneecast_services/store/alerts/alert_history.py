"""Past and present alerts, of lone cells and of packs together, as the pages and the API list them."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, CompoundSelect, Connection, Row, func, literal, select, union_all

from kneecast.alerts.workshop import headline
from kneecast_services.store.alerts.pack_alerts import from_row
from kneecast_services.store.schema import alerts, forecasts, pack_alerts
from kneecast_services.store.views.records import Transition

latest, of_cell, of_pack = forecasts.c, alerts.c, pack_alerts.c
Conditions = Sequence[ColumnElement[bool]]


def count_alerts(connection: Connection, of_cells: Conditions, of_packs: Conditions) -> int:
    """The conditions on cells' alerts may be on their forecasts too."""
    cells = select(func.count()).select_from(alerts.join(forecasts, _OWN_FORECAST) if of_cells else alerts)
    packs = select(func.count()).select_from(pack_alerts)
    return sum(connection.execute(one).scalar_one() for one in (cells.where(*of_cells), packs.where(*of_packs)))


def read_alerts(
    connection: Connection, of_cells: Conditions, of_packs: Conditions, limit: int, offset: int = 0
) -> list[Transition]:
    """Newest first."""
    cells = select(of_cell.raised_at, of_cell.cell_id.label("name"), of_cell.transition.label("number"))
    cells = cells.add_columns(literal(False).label("is_of_pack")).join_from(alerts, forecasts, _OWN_FORECAST)
    packs = select(of_pack.raised_at, of_pack.pack_id, of_pack.number, literal(True))
    keys: CompoundSelect[float, str, int, bool] = union_all(cells.where(*of_cells), packs.where(*of_packs))
    key = keys.selected_columns
    keys = keys.order_by(key.raised_at.desc(), key.name, key.number.desc()).limit(limit).offset(offset)
    chosen = [(name, number, bool(is_of_pack)) for _, name, number, is_of_pack in connection.execute(keys)]

    def among_chosen(name: ColumnElement[str], number: ColumnElement[int]) -> ColumnElement[bool]:
        return name.in_({one[0] for one in chosen}) & number.in_({one[1] for one in chosen})

    found = {}
    for row in connection.execute(_OF_CELLS.where(among_chosen(of_cell.cell_id, of_cell.transition))):
        found[row.cell_id, row.transition, False] = _of_cell(row)
    for row in connection.execute(_OF_PACKS.where(among_chosen(of_pack.pack_id, of_pack.number))):
        found[row.pack_id, row.number, True] = _of_pack(row)
    return [found[one] for one in chosen if one in found]


_OWN_FORECAST = of_cell.cell_id == latest.cell_id
_later, _later_of_pack = alerts.alias().c, pack_alerts.alias().c
_HAS_LATER = select(_later.cell_id).where(_later.cell_id == of_cell.cell_id, _later.transition > of_cell.transition)
# Once a cell is in a pack, the pack's alerts take the place of its own.
_IS_SUPERSEDED = _HAS_LATER.exists() | latest.pack_id.is_not(None)
IS_OPEN_OF_CELL = (of_cell.state != "healthy") & ~_IS_SUPERSEDED
_OF_CELLS = select(alerts, latest.simulated, latest.retired, _IS_SUPERSEDED.label("superseded"))
_OF_CELLS = _OF_CELLS.join_from(alerts, forecasts, _OWN_FORECAST)
_OF_PACKS = select(
    pack_alerts,
    select(_later_of_pack.number)
    .where(_later_of_pack.pack_id == of_pack.pack_id, _later_of_pack.number > of_pack.number)
    .where(_later_of_pack.change == "state")
    .exists()
    .label("has_later_state"),
)


def _of_cell(row: Row[Any]) -> Transition:
    return Transition(alert_id=f"{row.cell_id}:{row.transition}", summary=headline(row.state, None), **row._asdict())


def _of_pack(row: Row[Any]) -> Transition:
    alert = from_row(row._asdict())
    superseded = {"state": row.has_later_state, "finding": not alert.is_open, "finding_ended": False}[alert.change]
    fields = alert._asdict() | {"pack_id": None if alert.lone else alert.pack_id}
    return Transition(alert_id=alert.alert_id, summary=alert.summary, superseded=superseded, **fields)
