"""Stores a batch of forecasts with the alerts that they cause and the outbox rows that will publish both."""

from collections import defaultdict
from collections.abc import Sequence

from kneecast.alerts import AlertMemory, advance, is_in_doubt
from kneecast.history import CellHistory
from kneecast.messages import Alert, Cell, Forecast
from kneecast.planning.clocks import on_calendar
from kneecast_services.store.alerts import pack_alerts
from kneecast_services.store.alerts.alert_states import lone_alert
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.forecasting import outbox, packs, results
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


def _packs_in_doubt(made: Sequence[tuple[CellHistory, Forecast]], now: float) -> set[str]:
    """A pack's cells are claimed together, so a batch holds all of them that have news."""
    of_packs = defaultdict(list)
    for history, forecast in made:
        if history.cell.pack_id and not is_retired(history.cell, now):
            of_packs[history.cell.pack_id].append(forecast)
    return {pack_id for pack_id, forecasts in of_packs.items() if is_in_doubt(forecasts)}


def _move_on(
    cell: Cell, before: AlertMemory, forecast: Forecast, now: float, *, afresh: bool, pack_in_doubt: bool
) -> AlertMemory:
    """To start `afresh` is to take the state that this forecast alone calls for."""
    is_silent = forecast.status == "stale" and on_calendar(forecast.as_of_s or 0)
    after = advance(
        AlertMemory() if afresh else before,
        forecast,
        retired=is_retired(cell, now),
        in_pack=cell.pack_id is not None,
        pack_in_doubt=pack_in_doubt,
        today_s=now if is_silent else None,
    )
    return after.model_copy(update={"transitions": before.transitions})


def save(connection: Connection, made: Sequence[tuple[CellHistory, Forecast]], version: int, now: float) -> list[Alert]:
    """Store the new forecasts and move the alert states on.

    Returns the alerts of the lone cells: the others' follow with their packs. The caller must hold the cells' locks.
    """
    cell_ids = [forecast.cell_id for _, forecast in made]
    stored = results.read_before(connection, cell_ids)
    used = results.read_used_numbers(connection, [cell_id for cell_id in cell_ids if cell_id not in stored])
    doubted = _packs_in_doubt(made, now)
    new, alerts, corrected_packs = [], [], set()
    for history, forecast in made:
        cell, retired = history.cell, is_retired(history.cell, now)
        previous = stored.get(cell.cell_id)
        before = previous.memory if previous else AlertMemory(transitions=used.get(cell.cell_id, 0))
        # Its earlier forecasts were made from data that proved wrong. But a failure to forecast disproves nothing.
        afresh = bool(previous and previous.corrected and forecast.health_reason is not None)
        after = _move_on(cell, before, forecast, now, afresh=afresh, pack_in_doubt=cell.pack_id in doubted)
        if afresh:
            corrected_packs.add(cell.pack_id or cell.cell_id)
        # Under its own id a cell has a state only while it is lone.
        was = before.state if previous and previous.pack_id is None else "healthy"
        state = after.state if cell.pack_id is None else "healthy"
        if state != was:
            after = after.model_copy(update={"transitions": before.transitions + 1})
            has_left = retired or cell.pack_id is not None
            alerts.append(lone_alert(forecast, after.transitions, was, state, retired=has_left))
        new.append(results.Result(cell, history.start_s, forecast, after, urgency(forecast, retired), retired))

    results.put_results(connection, new, version, now)
    if alerts:
        results.add_alerts(connection, alerts, now)
        results.end_acknowledgements(connection, [alert.cell_id for alert in alerts])
    outbox.post_latest(connection, "forecast", cell_ids)
    outbox.post_alerts(connection, alerts)
    # A cell that has moved changes the pack that it left too.
    touched = {result.cell.pack_id or result.cell.cell_id for result in new}
    packs.mark_due(connection, touched | {before.pack_id or cell_id for cell_id, before in stored.items()}, now)
    pack_alerts.judge_anew(connection, corrected_packs)
    return alerts
