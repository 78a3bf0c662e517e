"""Stores a batch of forecasts with the alerts that they cause and the outbox rows that will publish both."""

from collections.abc import Sequence

from kneecast.alerts import AlertMemory, advance
from kneecast.history import CellHistory
from kneecast.messages import Alert, Cell, Forecast
from kneecast_services.store import outbox, packs, results
from kneecast_services.store.database import Connection
from kneecast_services.store.schema.results import ENDED, RETIRED, UNDATED


def is_retired(cell: Cell, now: float) -> bool:
    return cell.retired_at_s is not None and cell.retired_at_s <= now


def urgency(forecast: Forecast, retired: bool) -> float:
    """Orders cells by risk, lowest first: those with dates by the seconds to their knee (or end of life), then those
    without by health, then those with nothing left to warn of."""
    if retired or forecast.eol.state == "passed":
        return RETIRED if retired else ENDED
    dates = [event.time_s for event in (forecast.knee, forecast.eol) if event.time_s is not None]
    if dates and forecast.as_of_s is not None:
        return min(dates) - forecast.as_of_s
    if forecast.fade_rank is not None:
        return UNDATED + 1 - forecast.fade_rank
    return UNDATED + 1 + min(10 if forecast.soh is None else forecast.soh, 10)


def _start_afresh(before: AlertMemory, forecast: Forecast, *, retired: bool) -> AlertMemory:
    """The state that this forecast alone calls for. The earlier ones were made from data that proved wrong."""
    after = advance(AlertMemory(), forecast, retired=retired)
    return after.model_copy(update={"transitions": before.transitions + (after.state != before.state)})


def save(connection: Connection, made: Sequence[tuple[CellHistory, Forecast]], version: int, now: float) -> list[Alert]:
    """Store the new forecasts and move the alert states on.

    Returns the alerts. The caller must hold the cells' locks.
    """
    cell_ids = [forecast.cell_id for _, forecast in made]
    stored = results.read_before(connection, cell_ids)
    used = results.read_used_numbers(connection, [cell_id for cell_id in cell_ids if cell_id not in stored])
    new, alerts = [], []
    for history, forecast in made:
        cell, retired = history.cell, is_retired(history.cell, now)
        previous = stored.get(cell.cell_id)
        before = previous.memory if previous else AlertMemory(transitions=used.get(cell.cell_id, 0))
        was_judged = forecast.health_reason is not None  # a failure to forecast disproves nothing
        move_on = _start_afresh if previous and previous.corrected and was_judged else advance
        after = move_on(before, forecast, retired=retired)
        new.append(results.Result(cell, history.start_s, forecast, after, urgency(forecast, retired), retired))
        if after.transitions != before.transitions:
            alerts.append(
                Alert(
                    alert_id=f"{cell.cell_id}:{after.transitions}",
                    cell_id=cell.cell_id,
                    cohort=cell.cohort,
                    pack_id=cell.pack_id,
                    state=after.state,
                    previous_state=before.state,
                    retired=retired,
                    forecast=forecast,
                )
            )

    results.put_results(connection, new, version, now)
    if alerts:
        results.add_alerts(connection, alerts, now)
        results.end_acknowledgements(connection, [alert.cell_id for alert in alerts])
        worst = results.pack_states(connection, {alert.pack_id for alert in alerts if alert.pack_id})
        alerts = [alert.model_copy(update={"pack_state": worst.get(alert.pack_id or "")}) for alert in alerts]
    outbox.post_latest(connection, "forecast", cell_ids)
    outbox.post_alerts(connection, alerts)
    # A cell that has moved changes the pack that it left too.
    touched = {result.cell.pack_id or result.cell.cell_id for result in new}
    packs.mark_due(connection, touched | {before.pack_id or cell_id for cell_id, before in stored.items()}, now)
    return alerts
