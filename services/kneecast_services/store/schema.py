"""The store's tables. Every change here needs a migration; a test compares the two.

Columns ending in `_at` are wall-clock Unix seconds. Those ending in `_s` or `_ms` are on the cell's own clock.
"""

from typing import Any

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, LargeBinary, MetaData, Table, Text

NO_MODEL = 0
NEW_DATA = -1
"""The value of `cells.current_for` while a cell's forecast is behind its data."""

metadata = MetaData()
_SERIAL = BigInteger().with_variant(Integer, "sqlite")
_ID = Text().with_variant(Text(collation="C"), "postgresql")
"""Compared byte by byte, so that both databases and Python agree on the order in which rows are locked."""


def _cell_key() -> Column[str]:
    return Column("cell_id", _ID, primary_key=True)


def _outlook() -> list[Column[Any]]:
    """The figures of a forecast, as columns for sorting and for Grafana."""
    times = [f"{event}_{part}_s" for event in ("knee", "eol") for part in ("time", "lower", "upper")]
    return [
        Column("status", Text, nullable=False),
        Column("soh", Double),
        Column("knee_state", Text, nullable=False),
        Column("eol_state", Text, nullable=False),
        *(Column(name, Double) for name in times),
        Column("horizon_s", Double),
        Column("probability", Double),
        Column("made_at", Double, nullable=False),
    ]


identity = Table(
    "identity",  # one row: names this store's keys in Redis, and is locked by whoever publishes the outbox
    metadata,
    Column("store_id", Text, primary_key=True),
)

cells = Table(
    "cells",
    metadata,
    _cell_key(),
    Column("cohort", _ID, nullable=False),
    Column("pack_id", _ID),
    Column("nominal_capacity_ah", Double),
    Column("started_at_s", Double),
    Column("retired_at_s", Double),
    Column("labels", JSON, nullable=False),
    Column("registered", Boolean, nullable=False),  # by a record or an import, rather than just by turning up
    Column("silent", Boolean, nullable=False),
    Column("revision", BigInteger, nullable=False),
    Column("changed_at", Double, nullable=False),
    Column("current_for", Integer, nullable=False),  # the model version of its forecast, NO_MODEL or NEW_DATA
    Column("urgency", Double, nullable=False),  # as in `forecasts`
    Index("cells_due", "cohort", "current_for", "urgency"),
    Index("cells_registered", "registered"),
)

windows = Table(
    "windows",
    metadata,
    _cell_key(),
    Column("window_index", Integer, primary_key=True, autoincrement=False),
    Column("revision", BigInteger, nullable=False),  # the cell's, when this row last changed
    Column("covered_s", Double, nullable=False),
    Column("intervals", LargeBinary, nullable=False),  # `Window.intervals_ms` as little-endian 32-bit pairs
    Column("data", LargeBinary, nullable=False),  # `Window.to_bytes`
    Index("windows_changed", "cell_id", "revision"),
)

readings = Table(
    "readings",
    metadata,
    _cell_key(),
    Column("time_ms", BigInteger, primary_key=True, autoincrement=False),
    Column("source", Text, primary_key=True),
    Column("capacity_ah", Double, nullable=False),
    Column("revision", BigInteger, nullable=False),
    Index("readings_changed", "cell_id", "revision"),
)

imports = Table(
    "imports",  # what each imported file gave each cell
    metadata,
    Column("digest", Text, primary_key=True),
    _cell_key(),
    Column("name", Text, nullable=False),
    Column("offset_s", Double),
    Column("first_s", Double),
    Column("last_s", Double),
    Column("detail", JSON, nullable=False),
    Column("imported_at", Double, nullable=False),
    Index("imports_by_cell", "cell_id"),
)

models = Table(
    "models",  # never changed once written
    metadata,
    Column("version", Integer, primary_key=True),
    Column("cohort", _ID, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("note", Text, nullable=False),  # where it came from, and why it was or was not activated
    Column("score", Double),
    Column("card", JSON, nullable=False),
    Column("data", LargeBinary, nullable=False),
    sqlite_autoincrement=True,
)

activations = Table(
    "activations",  # a stack for each cohort: the latest is active, and a rollback removes it
    metadata,
    Column("id", Integer, primary_key=True),
    Column("cohort", _ID, nullable=False),
    Column("version", Integer, nullable=False),
    Column("activated_at", Double, nullable=False),
    Column("held", Boolean, nullable=False, default=False),  # rolled back to: scheduled refits leave it active
)

trainings = Table(
    "trainings",  # each cohort's latest attempt
    metadata,
    Column("cohort", _ID, primary_key=True),
    Column("attempted_at", Double, nullable=False),
    Column("fingerprint", Text, nullable=False),  # of the data and settings that it saw
    Column("outcome", Text, nullable=False),
    Column("note", Text, nullable=False),
    Column("requested", Boolean, nullable=False),
)

forecasts = Table(
    "forecasts",  # each cell's latest
    metadata,
    _cell_key(),
    Column("cohort", _ID, nullable=False),
    Column("pack_id", _ID),
    Column("model_version", Integer, nullable=False),
    Column("as_of_s", Double),
    *_outlook(),
    Column("eol_observed", Boolean, nullable=False),
    Column("knee_observed", Boolean, nullable=False),
    Column("urgency", Double, nullable=False),  # the riskiest cell has the lowest
    Column("retired", Boolean, nullable=False),
    Column("simulated", Boolean, nullable=False),
    Column("alert_state", Text, nullable=False),
    Column("alert_memory", Text, nullable=False),
    Column("body", Text, nullable=False),  # the Forecast message
    # These cover the lists and counts, which would otherwise read every row's body.
    Index("forecasts_by_risk", "urgency", "cell_id", "cohort", "pack_id", "alert_state", "status", "retired", "soh"),
    Index("forecasts_by_state", "cohort", "alert_state", "retired", "simulated", "status"),
    Index("forecasts_by_pack", "pack_id", "urgency", "alert_state", "retired", "cohort", "cell_id"),
)

forecast_history = Table(
    "forecast_history",
    metadata,
    _cell_key(),
    Column("as_of_s", Double, primary_key=True),
    Column("model_version", Integer, primary_key=True, autoincrement=False),
    Column("start_s", Double, nullable=False),
    *_outlook(),
)

roll_ups = Table(
    "roll_ups",  # a cache: any row may be deleted
    metadata,
    _cell_key(),
    Column("data", LargeBinary, nullable=False),
    Column("derived", JSON, nullable=False),  # for Grafana: some [time_s, capacity_ah] of the full discharges
)

alerts = Table(
    "alerts",
    metadata,
    _cell_key(),
    Column("transition", Integer, primary_key=True, autoincrement=False),
    Column("state", Text, nullable=False),
    Column("previous_state", Text, nullable=False),
    Column("as_of_s", Double),
    Column("raised_at", Double, nullable=False),
    Index("alerts_by_time", "raised_at"),
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", _SERIAL, primary_key=True),
    Column("kind", Text, nullable=False),  # forecast or alert
    Column("cell_id", _ID, nullable=False),
    Column("body", Text, nullable=False),
    Index("outbox_by_cell", "cell_id"),
    sqlite_autoincrement=True,
)

partitions = Table(
    "partitions",
    metadata,
    Column("topic", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("epoch", BigInteger, nullable=False),  # raised by each worker that takes it
    Column("saved_epoch", BigInteger, nullable=False),
    Column("saved_sequence", BigInteger, nullable=False),
    Column("saved_offset", BigInteger),
)

snapshots = Table(
    "snapshots",  # open windows, as of the partition's saved offset
    metadata,
    Column("topic", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    _cell_key(),
    Column("state", LargeBinary, nullable=False),
)
