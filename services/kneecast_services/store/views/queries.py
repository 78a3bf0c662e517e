"""What the pages and the API read. A list chooses its rows from narrow indexes, and then reads only those."""

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Select, case, func, select

from kneecast.alerts import SEVERITY
from kneecast.history import SOURCES
from kneecast.messages import Event, Forecast
from kneecast.planning.packs import is_total
from kneecast.units import CALENDAR_FROM_S, DAY_S
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.store.alerts import pack_alerts
from kneecast_services.store.alerts.acknowledgements import ACKNOWLEDGED_AT, ACKNOWLEDGED_NOTE
from kneecast_services.store.alerts.alert_history import IS_OPEN_OF_CELL, count_alerts, read_alerts
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.forecasting.forecasts import StoredForecast
from kneecast_services.store.forecasting.packs import PACK_OF_CELL, in_packs, read_packs
from kneecast_services.store.schema import (
    NEW_DATA,
    NO_MODEL,
    alerts,
    cells,
    forecast_history,
    forecasts,
    trainings,
)
from kneecast_services.store.schema.results import ENDED, RETIRED, UNDATED
from kneecast_services.store.views.figures import parse_figures
from kneecast_services.store.views.labels import cells_labelled
from kneecast_services.store.views.records import (
    AlertSearch,
    CellDetail,
    CellForecast,
    Pack,
    PackDetail,
    Page,
    PagedSearch,
    PagedSelection,
    PastForecast,
    Reading,
    Search,
    Selection,
    Sort,
    Summary,
    Transition,
)

MOST_PAST_FORECASTS = 200
latest = forecasts.c
_SEVERITY = case({state: rank for rank, state in enumerate(SEVERITY)}, value=latest.alert_state)
_STANDING = (latest.pack_id, latest.alert_state, latest.retired)
_IN_SERVICE = latest.urgency < RETIRED
"""The same as `not retired`, which would lead SQLite to an index that makes it read every row."""


def _seconds_to_action() -> ColumnElement[Any]:
    """To the knee or end of life, whichever comes first, counted from today on calendar clocks."""
    dated_on_calendar = (latest.urgency < UNDATED) & (latest.as_of_s >= CALENDAR_FROM_S)
    return case(
        (latest.urgency == ENDED, -ENDED),
        (dated_on_calendar, latest.urgency + latest.as_of_s - time.time()),
        else_=latest.urgency,
    )


def _seconds_to_end_of_life() -> ColumnElement[Any]:
    """Counted from today on calendar clocks. It is null for a cell that is retired, or has no date."""
    now_s = case((latest.as_of_s >= CALENDAR_FROM_S, time.time()), else_=latest.as_of_s)
    return case((_IN_SERVICE, latest.eol_time_s - now_s))


def _order(sort: Sort) -> list[ColumnElement[Any]]:
    orders: dict[Sort, list[ColumnElement[Any]]] = {
        "risk": [latest.urgency],
        "action": [latest.urgency != ENDED, _seconds_to_end_of_life().nulls_last(), latest.urgency],
        "soh": [~_IN_SERVICE, latest.soh.nulls_last()],
        "soh_lower": [latest.retired, latest.soh_lower.nulls_last()],
        "cell_id": [],
    }
    return [*orders[sort], latest.cell_id]


def cells_matching(store: Store, search: Search) -> list[ColumnElement[bool]]:
    conditions = [latest.cohort == search.cohort] if search.cohort else []
    if text := search.q.strip():
        conditions.append(
            latest.cell_id.icontains(text, autoescape=True) | latest.pack_id.icontains(text, autoescape=True)
        )
    if text := search.label.strip():
        conditions.append(latest.cell_id.in_(cells_labelled(store.database, text)))
    return conditions


def _selected(store: Store, selection: Selection) -> Select[Any]:
    conditions = cells_matching(store, selection)
    if selection.pack_id:
        conditions.append(latest.pack_id == selection.pack_id)
    if selection.weak:
        conditions.append(latest.weak)
    if selection.within_days is not None:
        conditions.append(_seconds_to_action() <= selection.within_days * DAY_S)
    if selection.state == "retired":
        conditions.append(latest.retired)
    elif selection.state:
        conditions += [latest.alert_state == selection.state, _IN_SERVICE]
    if selection.status:
        conditions.append(
            latest.status != "ok" if selection.status == "doubtful" else latest.status == selection.status
        )
    return select(latest.cell_id).where(*conditions).order_by(*_order(selection.sort))


def _count(connection: Connection, query: Select[Any]) -> int:
    return connection.execute(select(func.count()).select_from(query.order_by(None).subquery())).scalar_one()


def _read_forecasts(connection: Connection, cell_ids: Sequence[str]) -> list[CellForecast]:
    query = select(latest.cell_id, latest.body, *_STANDING, ACKNOWLEDGED_AT, ACKNOWLEDGED_NOTE)
    rows = {row.cell_id: row._asdict() for row in connection.execute(query.where(latest.cell_id.in_(cell_ids)))}
    found = [rows[cell_id] for cell_id in cell_ids if cell_id in rows]
    return [CellForecast.model_validate(json.loads(row.pop("body")) | row) for row in found]


def forecast_of(store: Store, cell_id: str) -> CellForecast | None:
    with store.database.reading() as connection:
        return next(iter(_read_forecasts(connection, [cell_id])), None)


def forecast_page(store: Store, asked: PagedSelection) -> Page[CellForecast]:
    query = _selected(store, asked)
    with store.database.reading() as connection:
        items = _read_forecasts(connection, connection.scalars(query.limit(asked.limit).offset(asked.offset)).all())
        is_whole = not asked.offset and len(items) < asked.limit
        total = len(items) if is_whole else _count(connection, query)
    return Page[CellForecast](items=items, total=total, limit=asked.limit, offset=asked.offset)


def selected_forecasts(store: Store, selection: Selection, *, curves: bool = True) -> Iterator[StoredForecast]:
    """Read a batch at a time. The cells and their order are fixed first, so a live fleet repeats none.

    Without `curves`, each forecast is as `parse_figures` gives it, which is all that a table needs.
    """
    with store.database.reading() as connection:
        cell_ids = connection.scalars(_selected(store, selection)).all()
    query = select(latest.cell_id, latest.body, latest.alert_state, latest.pack_id, latest.retired)
    parse = Forecast.model_validate_json if curves else parse_figures

    def batch(some: Sequence[str]) -> Iterator[StoredForecast]:
        with store.database.reading() as connection:
            rows = {row.cell_id: row for row in connection.execute(query.where(latest.cell_id.in_(some)))}
        for _, body, *standing in (rows[cell_id] for cell_id in some if cell_id in rows):
            yield StoredForecast(parse(body), *standing)

    return chain.from_iterable(map(batch, chunks(cell_ids, 2000)))


def summary(store: Store, cohort: str = "") -> Summary:
    cohorts = store.cohorts()
    kinds = (latest.cohort, latest.alert_state, latest.retired, latest.simulated, latest.status)
    query = (
        select(*kinds, func.count().label("cells"))
        .where(*cells_matching(store, Search(cohort=cohort)))
        .group_by(*kinds)
    )
    waiting = select(func.count()).where(
        cells.c.current_for == NEW_DATA, cells.c.cohort.in_([cohort] if cohort else cohorts)
    )
    with store.database.reading() as connection:
        rows, behind = connection.execute(query).all(), connection.execute(waiting).scalar_one()
    states, in_doubt = dict.fromkeys([*SEVERITY, "retired"], 0), 0
    for row in rows:
        state = "retired" if row.retired else row.alert_state
        states[state] += row.cells
        in_doubt += row.cells * (state == "healthy" and row.status != "ok")
    return Summary(
        cells=sum(states.values()),
        states=states,
        healthy_in_doubt=in_doubt,
        simulated=sum(row.cells for row in rows if row.simulated),
        waiting=behind,
        cohorts=cohorts,
    )


def packs_matching(store: Store, search: Search, pack_id: ColumnElement[str]) -> list[ColumnElement[bool]]:
    """One matching cell lists its pack."""
    conditions = cells_matching(store, search)
    return [pack_id.in_(select(PACK_OF_CELL).where(*conditions).correlate(None))] if conditions else []


def pack_page(store: Store, asked: PagedSearch) -> Page[Pack]:
    """Packs by most severe state, and then by risk."""
    named = select(latest.pack_id, func.max(_SEVERITY).label("severity"), func.min(latest.urgency).label("urgency"))
    named = named.where(latest.pack_id.is_not(None), _IN_SERVICE, *packs_matching(store, asked, latest.pack_id))
    lone = select(PACK_OF_CELL, _SEVERITY, latest.urgency)
    lone = lone.where(latest.pack_id.is_(None), _IN_SERVICE, *cells_matching(store, asked))
    found = named.group_by(latest.pack_id).union_all(lone).subquery().c
    query = select(found.pack_id).order_by(found.severity.desc(), found.urgency, found.pack_id)
    with store.database.reading() as connection:
        packs = _read_packs(connection, connection.scalars(query.limit(asked.limit).offset(asked.offset)).all())
        return Page[Pack](items=packs, total=_count(connection, query), limit=asked.limit, offset=asked.offset)


def _read_packs(connection: Connection, pack_ids: Sequence[str]) -> list[Pack]:
    query = select(PACK_OF_CELL, latest.cell_id, latest.alert_state).where(in_packs(connection, pack_ids), _IN_SERVICE)
    states: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for pack_id, cell_id, state in connection.execute(query.order_by(_SEVERITY.desc(), latest.urgency, latest.cell_id)):
        states[pack_id][cell_id] = state
    whole, standing, packs = read_packs(connection, pack_ids), pack_alerts.open_in(connection, pack_ids), []
    for pack_id, members in states.items():
        if is_total(pack_id, pack_id, members) and pack_id in whole and whole[pack_id].weakest_cell != pack_id:
            members.pop(pack_id, None)  # its cells tell of it now
    worst = {one.cell_id: one for one in _read_forecasts(connection, [next(iter(own)) for own in states.values()])}
    for pack_id in pack_ids:
        if (own := states.get(pack_id)) and (cell := worst.get(next(iter(own)))):
            of_cells = [state for cell_id, state in own.items() if not is_total(pack_id, cell_id, own)]
            packs.append(
                Pack(
                    pack_id=pack_id,
                    cells=len(of_cells),
                    cells_at_risk=sum(state != "healthy" for state in of_cells),
                    alert_state=cell.alert_state,
                    worst=cell,
                    forecast=whole.get(pack_id),
                    **_acknowledgement(cell, standing.get(pack_id, [])),
                )
            )
    return packs


def _acknowledgement(worst: CellForecast, standing: Sequence[pack_alerts.PackAlert]) -> dict[str, Any]:
    """The latest among a pack's open alerts, unless one of them has none."""
    is_alerted_alone = worst.pack_id is None and worst.alert_state != "healthy"
    every: list[CellForecast | pack_alerts.PackAlert] = [*standing, *[worst] * is_alerted_alone]
    if not every or any(one.acknowledged_at is None for one in every):
        return {}
    last = max(every, key=lambda one: one.acknowledged_at or 0)
    return {"acknowledged_at": last.acknowledged_at, "acknowledged_note": last.acknowledged_note}


def pack_of(store: Store, cell_id: str) -> str | None:
    """The id of a cell's pack, if the cell has been forecast."""
    with store.database.reading() as connection:
        pack_id: str | None = connection.scalar(select(PACK_OF_CELL).where(latest.cell_id == cell_id))
    return pack_id


def pack_detail(store: Store, pack_id: str) -> PackDetail | None:
    with store.database.reading() as connection:
        query = select(latest.cell_id).where(in_packs(connection, [pack_id])).order_by(latest.cell_id)
        members = [one for some in chunks(connection.scalars(query).all()) for one in _read_forecasts(connection, some)]
        forecast = read_packs(connection, [pack_id]).get(pack_id)
    return PackDetail(pack_id=pack_id, forecast=forecast, cells=members) if members else None


def alert_page(store: Store, asked: AlertSearch) -> Page[Transition]:
    chosen = cells_matching(store, asked), packs_matching(store, asked, pack_alerts.stored.pack_id)
    if asked.open:
        chosen[0].append(IS_OPEN_OF_CELL)
        chosen[1].append(pack_alerts.stored.is_open)
    with store.database.reading() as connection:
        items, total = read_alerts(connection, *chosen, asked.limit, asked.offset), count_alerts(connection, *chosen)
    return Page[Transition](items=items, total=total, limit=asked.limit, offset=asked.offset)


def cell_detail(store: Store, settings: Settings, cell_id: str) -> CellDetail | None:
    history = store.history(cell_id)
    if history is None:
        return None
    readings = [
        Reading(time_s=time_s, capacity_ah=capacity_ah, source=SOURCES[source])
        for time_s, capacity_ah, source in history.best_readings(settings.for_cohort(history.cell.cohort)).tolist()
    ]
    forecast = forecast_of(store, cell_id)
    with store.database.reading() as connection:
        past = _read_past(connection, cell_id)
        its_pack = select(PACK_OF_CELL).where(latest.cell_id == cell_id).scalar_subquery()
        own_alerts = read_alerts(
            connection, [alerts.c.cell_id == cell_id], [pack_alerts.stored.pack_id == its_pack], 100
        )
        current_for = connection.scalar(select(cells.c.current_for).where(cells.c.cell_id == cell_id))
    behind = current_for != store.models.active().get(history.cell.cohort, NO_MODEL)
    return CellDetail(
        cell=history.cell, forecast=forecast, behind=behind, readings=readings, past_forecasts=past, alerts=own_alerts
    )


def _read_past(connection: Connection, cell_id: str) -> list[PastForecast]:
    past = forecast_history.c
    query = select(forecast_history).where(past.cell_id == cell_id).order_by(past.as_of_s, past.made_at)
    rows = list({row.as_of_s: row for row in connection.execute(query)}.values())  # the last word on each moment
    return [
        PastForecast(
            as_of_s=row.as_of_s,
            model_version=None if row.model_version == NO_MODEL else str(row.model_version),
            soh=row.soh,
            knee=_event(row, "knee"),
            eol=_event(row, "eol"),
        )
        for row in reversed(rows[:: -max(round(len(rows) / MOST_PAST_FORECASTS), 1)])
    ]


def _event(row: Row[Any], name: str) -> Event:
    return Event(**{part: getattr(row, f"{name}_{part}") for part in ("state", "time_s", "lower_s", "upper_s")})


def last_training(store: Store, cohort: str) -> Row[Any] | None:
    with store.database.reading() as connection:
        return connection.execute(select(trainings).where(trainings.c.cohort == cohort)).first()
