"""What corrections do to cells' alert states: acknowledging them, judging them anew, and closing them.

Only a lone cell's state is published as its own. Those of other cells make their pack's, which is in `pack_alerts`.
"""

from collections.abc import Collection, Sequence

from sqlalchemy import Connection, select

from kneecast.alerts import AlertMemory
from kneecast.alerts.workshop import headline
from kneecast.messages import Alert, AlertState, Forecast
from kneecast_services.store.engines.database import chunks, upsert
from kneecast_services.store.forecasting import outbox, results
from kneecast_services.store.schema import alerts, forecasts
from kneecast_services.store.schema.corrections import used_alert_numbers

latest = forecasts.c


def read_states(connection: Connection, cell_ids: Collection[str]) -> dict[str, AlertState]:
    """The alert state of those cells that have a forecast."""
    query = select(latest.cell_id, latest.alert_state)
    rows = (row for some in chunks(list(cell_ids)) for row in connection.execute(query.where(latest.cell_id.in_(some))))
    return {row.cell_id: row.alert_state for row in rows}


def put_acknowledgement(connection: Connection, cell_ids: Sequence[str], at: float | None, note: str | None) -> None:
    """Acknowledge the present state of these lone cells, which have forecasts. With no time, take that back."""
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
    if row.alert_state != "healthy" and row.pack_id is None:
        transitions += 1
        forecast = Forecast.model_validate_json(row.body)
        outbox.post_alerts(connection, [lone_alert(forecast, transitions, row.alert_state, "healthy", retired=True)])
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
    if memory.state != "healthy" and row.pack_id is None:
        transitions += 1
        raised = [lone_alert(forecast, transitions, "healthy", memory.state)]
        results.add_alerts(connection, raised, now)
        outbox.post_alerts(connection, raised)
    memory = memory.model_copy(update={"transitions": transitions})
    values = {"body": forecast.model_dump_json(), "alert_memory": memory.model_dump_json()}
    connection.execute(forecasts.update().where(latest.cell_id == cell_id).values(values))
    if row.acknowledged_at is not None:
        put_acknowledgement(connection, [cell_id], row.acknowledged_at, row.acknowledged_note)


def lone_alert(
    forecast: Forecast, number: int, before: AlertState, state: AlertState, *, retired: bool = False
) -> Alert:
    return Alert(
        alert_id=f"{forecast.cell_id}:{number}",
        cell_id=forecast.cell_id,
        cohort=forecast.cohort,
        summary="out of service" if retired else headline(state, None),
        state=state,
        previous_state=before,
        retired=retired,
        forecast=forecast,
    )
