"""Stores a batch of forecasts with the alerts that they cause and the outbox rows that will publish both."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, select

from kneecast.alerts import SEVERITY, AlertMemory, advance
from kneecast.history import CellHistory
from kneecast.messages import Alert, AlertState, Cell, Forecast
from kneecast_services.store import schema
from kneecast_services.store.database import upsert

UNDATED, ENDED, RETIRED = 1e12, 2e12, 3e12
"""Tiers of urgency, each beyond any number of seconds that a forecast can give."""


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


def save(connection: Connection, made: Sequence[tuple[CellHistory, Forecast]], version: int, now: float) -> list[Alert]:
    """The caller holds the cells' locks. Returns the alerts."""
    cell_ids = [forecast.cell_id for _, forecast in made]
    query = select(schema.forecasts.c.cell_id, schema.forecasts.c.alert_memory)
    stored = connection.execute(query.where(schema.forecasts.c.cell_id.in_(cell_ids)))
    memories = {cell_id: AlertMemory.model_validate_json(memory) for cell_id, memory in stored}

    latest, past, alerts, transitions = [], [], [], []
    for history, forecast in made:
        cell, before = history.cell, memories.get(forecast.cell_id, AlertMemory())
        retired = is_retired(cell, now)
        after = advance(before, forecast, retired=retired)
        figures = _figures(forecast) | {"model_version": version, "made_at": now}
        if forecast.as_of_s is not None:
            past.append(figures | {"start_s": history.start_s})
        latest.append(
            figures
            | {
                "cohort": cell.cohort,
                "pack_id": cell.pack_id,
                "eol_observed": forecast.eol.observed,
                "knee_observed": forecast.knee.observed,
                "urgency": urgency(forecast, retired),
                "retired": retired,
                "simulated": cell.simulated,
                "alert_state": after.state,
                "alert_memory": after.model_dump_json(),
                "body": forecast.model_dump_json(),
            }
        )
        if after.transitions != before.transitions:
            change: dict[str, Any] = {"cell_id": cell.cell_id, "state": after.state, "previous_state": before.state}
            transitions.append(
                change | {"transition": after.transitions, "as_of_s": forecast.as_of_s, "raised_at": now}
            )
            change |= {"cohort": cell.cohort, "pack_id": cell.pack_id, "retired": retired, "forecast": forecast}
            alerts.append(Alert(alert_id=f"{cell.cell_id}:{after.transitions}", **change))

    upsert(connection, schema.forecasts, latest)
    upsert(connection, schema.forecast_history, past)
    connection.execute(
        schema.cells.update().where(schema.cells.c.cell_id == bindparam("id")),
        [{"id": row["cell_id"], "current_for": version, "urgency": row["urgency"]} for row in latest],
    )
    if alerts:
        connection.execute(schema.alerts.insert(), transitions)
        worst = _pack_states(connection, {alert.pack_id for alert in alerts if alert.pack_id})
        alerts = [alert.model_copy(update={"pack_state": worst.get(alert.pack_id or "")}) for alert in alerts]
    _post(connection, latest, alerts)
    return alerts


def _figures(forecast: Forecast) -> dict[str, Any]:
    figures = {name: getattr(forecast, name) for name in ("cell_id", "as_of_s", "status", "soh")}
    for name, event in (("knee", forecast.knee), ("eol", forecast.eol)):
        figures |= {f"{name}_{part}": getattr(event, part) for part in ("state", "time_s", "lower_s", "upper_s")}
    return figures | {"horizon_s": forecast.knee.horizon_s, "probability": forecast.knee.probability_within_horizon}


def _pack_states(connection: Connection, pack_ids: set[str]) -> dict[str, AlertState]:
    columns = schema.forecasts.c
    query = select(columns.pack_id, columns.alert_state).where(columns.pack_id.in_(pack_ids)).distinct()
    mildest_first = sorted(connection.execute(query), key=lambda row: SEVERITY.index(row.alert_state))
    return {row.pack_id: row.alert_state for row in mildest_first}


def _post(connection: Connection, latest: list[dict[str, Any]], alerts: list[Alert]) -> None:
    """A cell's forecast replaces its unsent one, so the outbox stays bounded with no Kafka. Alerts all stay."""
    outbox = schema.outbox
    unsent = select(outbox.c.id).where(
        outbox.c.kind == "forecast", outbox.c.cell_id.in_([row["cell_id"] for row in latest])
    )
    connection.execute(outbox.delete().where(outbox.c.id.in_(unsent.with_for_update(skip_locked=True))))
    rows = [{"kind": "forecast", "cell_id": row["cell_id"], "body": row["body"]} for row in latest]
    rows += [{"kind": "alert", "cell_id": alert.cell_id, "body": alert.model_dump_json()} for alert in alerts]
    connection.execute(outbox.insert(), rows)
