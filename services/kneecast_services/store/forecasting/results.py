"""The statements that store a batch of cells' forecasts and alerts. The caller holds the cells' locks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, select

from kneecast.alerts import AlertMemory
from kneecast.messages import Alert, Cell, Event, Forecast
from kneecast_services.store import schema
from kneecast_services.store.engines.database import upsert
from kneecast_services.store.schema.corrections import used_alert_numbers

latest = schema.forecasts.c


class Before(NamedTuple):
    """What was stored with a cell's previous forecast."""

    memory: AlertMemory
    pack_id: str | None
    corrected: bool
    """Whether the data that it was made from has been corrected since."""


class Result(NamedTuple):
    """A cell's new forecast, and where that leaves the cell."""

    cell: Cell
    start_s: float
    forecast: Forecast
    memory: AlertMemory
    urgency: float
    retired: bool


def read_before(connection: Connection, cell_ids: Sequence[str]) -> dict[str, Before]:
    query = select(latest.cell_id, latest.alert_memory, latest.pack_id, latest.corrected)
    return {
        cell_id: Before(AlertMemory.model_validate_json(memory), pack_id, corrected)
        for cell_id, memory, pack_id, corrected in connection.execute(query.where(latest.cell_id.in_(cell_ids)))
    }


def read_used_numbers(connection: Connection, cell_ids: Sequence[str]) -> dict[str, int]:
    """How many alerts were published under those of these ids that a deleted or renamed cell once had."""
    query = select(used_alert_numbers).where(used_alert_numbers.c.cell_id.in_(cell_ids))
    return {row.cell_id: row.transitions for row in connection.execute(query)} if cell_ids else {}


def end_acknowledgements(connection: Connection, cell_ids: Sequence[str]) -> None:
    """These cells' alert states have changed."""
    acknowledged = schema.forecasts.update().where(latest.cell_id.in_(cell_ids), latest.acknowledged_at.is_not(None))
    connection.execute(acknowledged.values(acknowledged_at=None, acknowledged_note=None))


def put_results(connection: Connection, results: Sequence[Result], version: int, now: float) -> None:
    """Store each as its cell's latest and in its history, and mark the cell as current for the model `version`."""
    newest, past = [], []
    for cell, start_s, forecast, memory, urgency, retired in results:
        figures = _figures(forecast) | {"model_version": version, "made_at": now}
        if forecast.as_of_s is not None:
            past.append(figures | {"start_s": start_s})
        newest.append(
            figures
            | {
                "cohort": cell.cohort,
                "pack_id": cell.pack_id,
                "soh_lower": forecast.soh_lower,
                "soh_upper": forecast.soh_upper,
                "weak": forecast.weak,
                "eol_observed": forecast.eol.observed,
                "eol_extrapolated": forecast.eol.extrapolated,
                "knee_observed": forecast.knee.observed,
                "cohort_error_share": forecast.shared_error.cohort,
                "corrected": False,
                "urgency": urgency,
                "retired": retired,
                "simulated": cell.simulated,
                "alert_state": memory.state,
                "alert_memory": memory.model_dump_json(),
                "body": forecast.model_dump_json(),
            }
        )
    upsert(connection, schema.forecasts, newest)
    upsert(connection, schema.forecast_history, past)
    connection.execute(
        schema.cells.update().where(schema.cells.c.cell_id == bindparam("id")),
        [{"id": result.cell.cell_id, "current_for": version, "urgency": result.urgency} for result in results],
    )


def event_columns(knee: Event, eol: Event) -> dict[str, Any]:
    """The columns that hold the knee and the end of life, in the tables of cells and of packs alike."""
    parts = ("state", "time_s", "lower_s", "upper_s")
    return {f"{name}_{part}": getattr(event, part) for name, event in (("knee", knee), ("eol", eol)) for part in parts}


def _figures(forecast: Forecast) -> dict[str, Any]:
    figures = {name: getattr(forecast, name) for name in ("cell_id", "as_of_s", "status", "soh")}
    figures |= event_columns(forecast.knee, forecast.eol)
    return figures | {"horizon_s": forecast.knee.horizon_s, "probability": forecast.knee.probability_within_horizon}


def add_alerts(connection: Connection, alerts: Sequence[Alert], now: float) -> None:
    rows = [
        {
            "cell_id": alert.cell_id,
            "transition": int(alert.alert_id.rpartition(":")[2]),
            "state": alert.state,
            "previous_state": alert.previous_state,
            "as_of_s": alert.forecast.as_of_s,
            "raised_at": now,
        }
        for alert in alerts
    ]
    connection.execute(schema.alerts.insert(), rows)
