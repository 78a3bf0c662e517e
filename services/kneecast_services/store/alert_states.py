"""What corrections do to cells' alert states: acknowledging them, judging them anew, and closing them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select

from kneecast.alerts import SEVERITY, AlertMemory
from kneecast.messages import Alert, AlertState, Forecast
from kneecast_services.store import outbox, results
from kneecast_services.store.database import chunks, upsert
from kneecast_services.store.schema import alerts, forecasts
from kneecast_services.store.schema.corrections import used_alert_numbers

latest = forecasts.c


class OpenAlert(NamedTuple):
    cell_id: str
    pack_id: str | None
    state: AlertState
    raised_at: float | None
    acknowledged_at: float | None
    acknowledged_note: str | None
    weak: bool


def open_alerts(connection: Connection, cohort: str | None = None) -> list[OpenAlert]:
    """The cells in any state but `healthy`, the gravest first, and then the weak cells in service."""
    raised_at = select(alerts.c.raised_at).where(alerts.c.cell_id == latest.cell_id)
    raised_at = raised_at.order_by(alerts.c.transition.desc()).limit(1)
    query = select(latest.cell_id, latest.pack_id, latest.alert_state, raised_at.scalar_subquery())
    query = query.add_columns(latest.acknowledged_at, latest.acknowledged_note, latest.weak)
    query = query.where((latest.alert_state != "healthy") | (latest.weak & ~latest.retired))
    query = query.where(*([latest.cohort == cohort] if cohort else [])).order_by(latest.urgency, latest.cell_id)
    found = [OpenAlert._make(row) for row in connection.execute(query)]
    return sorted(found, key=lambda alert: -SEVERITY.index(alert.state))


def read_states(connection: Connection, cell_ids: Collection[str]) -> dict[str, AlertState]:
    """The alert state of those cells that have a forecast."""
    query = select(latest.cell_id, latest.alert_state)
    rows = (row for some in chunks(list(cell_ids)) for row in connection.execute(query.where(latest.cell_id.in_(some))))
    return {row.cell_id: row.alert_state for row in rows}


def weak_among(connection: Connection, cell_ids: Collection[str]) -> list[str]:
    """Those of these cells that are weaker than their pack-mates."""
    query = select(latest.cell_id).where(latest.weak)
    return [one for some in chunks(list(cell_ids)) for one in connection.scalars(query.where(latest.cell_id.in_(some)))]


def put_acknowledgement(connection: Connection, cell_ids: Sequence[str], at: float | None, note: str | None) -> None:
    """Acknowledge the present state of these cells, which have forecasts. With no time, take that back."""
    values = {"acknowledged_at": at, "acknowledged_note": note}
    for cell_id, before in results.read_before(connection, cell_ids).items():
        connection.execute(forecasts.update().where(latest.cell_id == cell_id).values(values))
        transition = (alerts.c.cell_id == cell_id) & (alerts.c.transition == before.memory.transitions)
        connection.execute(alerts.update().where(transition, alerts.c.state != "healthy").values(values))


def judge_anew(connection: Connection, cell_ids: Collection[str]) -> None:
    """Let the next forecast of each of these cells set its alert state at once, even to a milder one."""
    for some in chunks(list(cell_ids)):
        connection.execute(forecasts.update().where(latest.cell_id.in_(some)).values(corrected=True))


def close_id(connection: Connection, cell_id: str) -> None:
    """Tell the topics that no cell has this id any longer: resolve its alert, and withdraw its forecast."""
    row = connection.execute(select(forecasts).where(latest.cell_id == cell_id)).first()
    if row is None:
        return
    transitions = AlertMemory.model_validate_json(row.alert_memory).transitions
    if row.alert_state != "healthy":
        transitions += 1
        forecast = Forecast.model_validate_json(row.body)
        outbox.post_alerts(connection, [_alert(forecast, row.pack_id, transitions, row.alert_state, "healthy")])
    upsert(connection, used_alert_numbers, [{"cell_id": cell_id, "transitions": transitions}])
    outbox.post_latest(connection, "forecast", [cell_id])  # by the time it is sent, the row has gone


def open_id(connection: Connection, cell_id: str, now: float) -> None:
    """Put a renamed cell's new id into its forecast, and raise its alert again under that id."""
    row = connection.execute(select(forecasts).where(latest.cell_id == cell_id)).first()
    if row is None:
        return
    forecast = Forecast.model_validate_json(row.body).model_copy(update={"cell_id": cell_id})
    memory = AlertMemory.model_validate_json(row.alert_memory)
    transitions = max(memory.transitions, results.read_used_numbers(connection, [cell_id]).get(cell_id, 0))
    if memory.state != "healthy":
        transitions += 1
        raised = [_alert(forecast, row.pack_id, transitions, "healthy", memory.state)]
        results.add_alerts(connection, raised, now)
        outbox.post_alerts(connection, raised)
    memory = memory.model_copy(update={"transitions": transitions})
    values = {"body": forecast.model_dump_json(), "alert_memory": memory.model_dump_json()}
    connection.execute(forecasts.update().where(latest.cell_id == cell_id).values(values))
    if row.acknowledged_at is not None:
        put_acknowledgement(connection, [cell_id], row.acknowledged_at, row.acknowledged_note)


def _alert(forecast: Forecast, pack_id: str | None, number: int, before: AlertState, state: AlertState) -> Alert:
    return Alert(
        alert_id=f"{forecast.cell_id}:{number}",
        cell_id=forecast.cell_id,
        cohort=forecast.cohort,
        pack_id=pack_id,
        state=state,
        previous_state=before,
        retired=state == "healthy",
        forecast=forecast,
    )
