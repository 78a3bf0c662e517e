"""What the pages and the API read. A list chooses its rows from narrow indexes, and then reads only those."""

import json
import time
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Select, Text, case, column, func, select, true

from kneecast.alerts import SEVERITY
from kneecast.history import SOURCES
from kneecast.messages import Event, Forecast
from kneecast.planning.clocks import CALENDAR_FROM_S
from kneecast.units import DAY_S
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.store.database import chunks
from kneecast_services.store.forecasts import StoredForecast
from kneecast_services.store.packs import FIRST_TO_END, read_packs
from kneecast_services.store.records import (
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
from kneecast_services.store.schema import (
    NEW_DATA,
    NO_MODEL,
    alerts,
    cells,
    forecast_history,
    forecasts,
    pack_forecasts,
    trainings,
)
from kneecast_services.store.schema.results import ENDED, UNDATED

MOST_PAST_FORECASTS = 200
latest = forecasts.c
_SEVERITY = case({state: rank for rank, state in enumerate(SEVERITY)}, value=latest.alert_state)
_LABELS_SAMPLED = 2000
"""The names of labels are taken from so many cells, since reading every record would slow a large fleet's page."""


def _seconds_to_action() -> ColumnElement[Any]:
    """`urgency`, counted from today on calendar clocks, and with cells past end of life before all others."""
    dated_on_calendar = (latest.urgency < UNDATED) & (latest.as_of_s >= CALENDAR_FROM_S)
    return case(
        (latest.urgency == ENDED, -ENDED),
        (dated_on_calendar, latest.urgency + latest.as_of_s - time.time()),
        else_=latest.urgency,
    )


def _order(sort: Sort) -> list[ColumnElement[Any]]:
    orders: dict[Sort, list[ColumnElement[Any]]] = {
        "risk": [latest.urgency],
        "action": [_seconds_to_action()],
        "soh": [latest.retired, latest.soh.nulls_last()],
        "soh_lower": [latest.retired, latest.soh_lower.nulls_last()],
        "cell_id": [],
    }
    return [*orders[sort], latest.cell_id]


def _matching(store: Store, search: Search) -> list[ColumnElement[bool]]:
    conditions = [latest.cohort == search.cohort] if search.cohort else []
    if text := search.q.strip():
        conditions.append(
            latest.cell_id.icontains(text, autoescape=True) | latest.pack_id.icontains(text, autoescape=True)
        )
    if text := search.label.strip():
        each = func.json_each if store.database.is_sqlite else func.json_each_text
        label = each(cells.c.labels).table_valued(column("key", Text), column("value", Text), joins_implicitly=True)
        matches = (label.c.value == text) | (label.c.key + "=" + label.c.value == text)
        conditions.append(latest.cell_id.in_(select(cells.c.cell_id).join(label, true()).where(matches)))
    return conditions


def label_names(store: Store) -> list[str]:
    """The names of the labels that cells have."""
    with store.database.reading() as connection:
        sampled = connection.scalars(select(cells.c.labels).limit(_LABELS_SAMPLED)).all()
    return sorted({name for labels in sampled for name in labels} - {"cohort"})


def _selected(store: Store, selection: Selection) -> Select[Any]:
    conditions = _matching(store, selection)
    if selection.pack_id:
        conditions.append(latest.pack_id == selection.pack_id)
    if selection.weak:
        conditions.append(latest.weak)
    if selection.within_days is not None:
        conditions.append(_seconds_to_action() <= selection.within_days * DAY_S)
    if selection.state == "retired":
        conditions.append(latest.retired)
    elif selection.state:
        conditions += [latest.alert_state == selection.state, ~latest.retired]
    if selection.status:
        conditions.append(
            latest.status != "ok" if selection.status == "doubtful" else latest.status == selection.status
        )
    return select(latest.cell_id).where(*conditions).order_by(*_order(selection.sort))


def _count(connection: Connection, query: Select[Any]) -> int:
    return connection.execute(select(func.count()).select_from(query.order_by(None).subquery())).scalar_one()


def _read_forecasts(connection: Connection, cell_ids: Sequence[str]) -> list[CellForecast]:
    query = select(latest.cell_id, latest.body, latest.pack_id, latest.alert_state, latest.retired)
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


def selected_forecasts(store: Store, selection: Selection) -> Iterator[StoredForecast]:
    """Read a batch at a time. The cells and their order are fixed first, so a live fleet repeats none."""
    with store.database.reading() as connection:
        cell_ids = connection.scalars(_selected(store, selection)).all()
    query = select(latest.cell_id, latest.body, latest.alert_state, latest.pack_id, latest.retired)

    def batch(some: Sequence[str]) -> Iterator[StoredForecast]:
        with store.database.reading() as connection:
            rows = {row.cell_id: row for row in connection.execute(query.where(latest.cell_id.in_(some)))}
        for row in (rows[cell_id] for cell_id in some if cell_id in rows):
            yield StoredForecast(Forecast.model_validate_json(row.body), row.alert_state, row.pack_id, row.retired)

    return chain.from_iterable(map(batch, chunks(cell_ids, 2000)))


def summary(store: Store, cohort: str = "") -> Summary:
    cohorts = store.cohorts()
    kinds = (latest.cohort, latest.alert_state, latest.retired, latest.simulated, latest.status)
    query = select(*kinds, func.count().label("cells")).where(*_matching(store, Search(cohort=cohort))).group_by(*kinds)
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


def pack_page(store: Store, asked: PagedSearch, *, by_date: bool = False) -> Page[Pack]:
    """Packs by most severe state and then by risk, or `by_date` of end of life. One matching cell lists its pack."""
    query = select(latest.pack_id).where(latest.pack_id.is_not(None), ~latest.retired).group_by(latest.pack_id)
    if conditions := _matching(store, asked):
        query = query.where(latest.pack_id.in_(select(latest.pack_id).where(*conditions).correlate(None)))
    worst_first = query.order_by(func.max(_SEVERITY).desc(), func.min(latest.urgency), latest.pack_id)
    if by_date:
        found = query.subquery()
        with_dates = select(found.c.pack_id).outerjoin(pack_forecasts, pack_forecasts.c.pack_id == found.c.pack_id)
        worst_first = with_dates.order_by(*FIRST_TO_END, found.c.pack_id)
    with store.database.reading() as connection:
        packs = _read_packs(connection, connection.scalars(worst_first.limit(asked.limit).offset(asked.offset)).all())
        return Page[Pack](items=packs, total=_count(connection, query), limit=asked.limit, offset=asked.offset)


def _read_packs(connection: Connection, pack_ids: Sequence[str]) -> list[Pack]:
    members = (
        select(
            latest.pack_id,
            latest.cell_id,
            func.row_number()
            .over(partition_by=latest.pack_id, order_by=[_SEVERITY.desc(), latest.urgency, latest.cell_id])
            .label("place"),
            func.count().over(partition_by=latest.pack_id).label("cells"),
            func.count().filter(latest.alert_state != "healthy").over(partition_by=latest.pack_id).label("at_risk"),
        )
        .where(latest.pack_id.in_(pack_ids), ~latest.retired)
        .subquery()
    )
    rows = {row.pack_id: row for row in connection.execute(select(members).where(members.c.place == 1))}
    ordered = [rows[pack_id] for pack_id in pack_ids if pack_id in rows]
    whole = read_packs(connection, pack_ids)
    return [
        Pack(
            pack_id=row.pack_id,
            cells=row.cells,
            cells_at_risk=row.at_risk,
            alert_state=worst.alert_state,
            worst=worst,
            forecast=whole.get(row.pack_id),
        )
        for row, worst in zip(ordered, _read_forecasts(connection, [row.cell_id for row in ordered]), strict=True)
    ]


def pack_detail(store: Store, pack_id: str) -> PackDetail | None:
    with store.database.reading() as connection:
        cell_ids = connection.scalars(select(latest.cell_id).where(latest.pack_id == pack_id).order_by(latest.cell_id))
        members = [cell for some in chunks(cell_ids.all()) for cell in _read_forecasts(connection, some)]
        forecast = read_packs(connection, [pack_id]).get(pack_id)
    return PackDetail(pack_id=pack_id, forecast=forecast, cells=members) if members else None


_later = alerts.alias()
_SUPERSEDED = select(_later).where(_later.c.cell_id == alerts.c.cell_id, _later.c.transition > alerts.c.transition)
_ALERTS = (
    select(alerts, latest.simulated, latest.retired, _SUPERSEDED.exists().label("superseded"))
    .join_from(alerts, forecasts, alerts.c.cell_id == latest.cell_id)
    .order_by(alerts.c.raised_at.desc(), alerts.c.cell_id, alerts.c.transition.desc())
)


def _read_alerts(connection: Connection, query: Select[Any]) -> list[Transition]:
    return [
        Transition(alert_id=f"{row.cell_id}:{row.transition}", **row._asdict()) for row in connection.execute(query)
    ]


def alert_page(store: Store, asked: PagedSearch) -> Page[Transition]:
    conditions = _matching(store, asked)
    query = _ALERTS.where(*conditions)
    with store.database.reading() as connection:
        items = _read_alerts(connection, query.limit(asked.limit).offset(asked.offset))
        total = _count(connection, query if conditions else select(alerts.c.cell_id))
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
        own_alerts = _read_alerts(connection, _ALERTS.where(alerts.c.cell_id == cell_id).limit(100))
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
