"""The first tables."""

import uuid

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "activations",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cohort", _ID, nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("activated_at", sa.Double(), nullable=False),
        sa.Column("held", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "alerts",
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("transition", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("previous_state", sa.Text(), nullable=False),
        sa.Column("as_of_s", sa.Double()),
        sa.Column("raised_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("cell_id", "transition"),
    )
    op.create_index("alerts_by_time", "alerts", ["raised_at"])
    op.create_table(
        "cells",
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("cohort", _ID, nullable=False),
        sa.Column("pack_id", _ID),
        sa.Column("nominal_capacity_ah", sa.Double()),
        sa.Column("started_at_s", sa.Double()),
        sa.Column("retired_at_s", sa.Double()),
        sa.Column("labels", sa.JSON(), nullable=False),
        sa.Column("registered", sa.Boolean(), nullable=False),
        sa.Column("silent", sa.Boolean(), nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("changed_at", sa.Double(), nullable=False),
        sa.Column("current_for", sa.Integer(), nullable=False),
        sa.Column("urgency", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("cell_id"),
    )
    op.create_index("cells_due", "cells", ["cohort", "current_for", "urgency"])
    op.create_index("cells_registered", "cells", ["registered"])
    op.create_table(
        "forecast_history",
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("as_of_s", sa.Double(), nullable=False),
        sa.Column("model_version", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("start_s", sa.Double(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("soh", sa.Double()),
        sa.Column("knee_state", sa.Text(), nullable=False),
        sa.Column("eol_state", sa.Text(), nullable=False),
        sa.Column("knee_time_s", sa.Double()),
        sa.Column("knee_lower_s", sa.Double()),
        sa.Column("knee_upper_s", sa.Double()),
        sa.Column("eol_time_s", sa.Double()),
        sa.Column("eol_lower_s", sa.Double()),
        sa.Column("eol_upper_s", sa.Double()),
        sa.Column("horizon_s", sa.Double()),
        sa.Column("probability", sa.Double()),
        sa.Column("made_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("cell_id", "as_of_s", "model_version"),
    )
    op.create_table(
        "forecasts",
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("cohort", _ID, nullable=False),
        sa.Column("pack_id", _ID),
        sa.Column("model_version", sa.Integer(), nullable=False),
        sa.Column("as_of_s", sa.Double()),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("soh", sa.Double()),
        sa.Column("knee_state", sa.Text(), nullable=False),
        sa.Column("eol_state", sa.Text(), nullable=False),
        sa.Column("knee_time_s", sa.Double()),
        sa.Column("knee_lower_s", sa.Double()),
        sa.Column("knee_upper_s", sa.Double()),
        sa.Column("eol_time_s", sa.Double()),
        sa.Column("eol_lower_s", sa.Double()),
        sa.Column("eol_upper_s", sa.Double()),
        sa.Column("horizon_s", sa.Double()),
        sa.Column("probability", sa.Double()),
        sa.Column("made_at", sa.Double(), nullable=False),
        sa.Column("eol_observed", sa.Boolean(), nullable=False),
        sa.Column("knee_observed", sa.Boolean(), nullable=False),
        sa.Column("urgency", sa.Double(), nullable=False),
        sa.Column("retired", sa.Boolean(), nullable=False),
        sa.Column("simulated", sa.Boolean(), nullable=False),
        sa.Column("alert_state", sa.Text(), nullable=False),
        sa.Column("alert_memory", sa.Text(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("cell_id"),
    )
    op.create_index(
        "forecasts_by_pack", "forecasts", ["pack_id", "urgency", "alert_state", "retired", "cohort", "cell_id"]
    )
    op.create_index(
        "forecasts_by_risk",
        "forecasts",
        ["urgency", "cell_id", "cohort", "pack_id", "alert_state", "status", "retired", "soh"],
    )
    op.create_index("forecasts_by_state", "forecasts", ["cohort", "alert_state", "retired", "simulated", "status"])
    op.create_table("identity", sa.Column("store_id", sa.Text(), nullable=False), sa.PrimaryKeyConstraint("store_id"))
    op.create_table(
        "imports",
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("offset_s", sa.Double()),
        sa.Column("first_s", sa.Double()),
        sa.Column("last_s", sa.Double()),
        sa.Column("detail", sa.JSON(), nullable=False),
        sa.Column("imported_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("digest", "cell_id"),
    )
    op.create_index("imports_by_cell", "imports", ["cell_id"])
    op.create_table(
        "models",
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("cohort", _ID, nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("note", sa.Text(), nullable=False),
        sa.Column("score", sa.Double()),
        sa.Column("card", sa.JSON(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("version"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "outbox",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_index("outbox_by_cell", "outbox", ["cell_id"])
    op.create_table(
        "partitions",
        sa.Column("topic", sa.Text(), nullable=False),
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("epoch", sa.BigInteger(), nullable=False),
        sa.Column("saved_epoch", sa.BigInteger(), nullable=False),
        sa.Column("saved_sequence", sa.BigInteger(), nullable=False),
        sa.Column("saved_offset", sa.BigInteger()),
        sa.PrimaryKeyConstraint("topic", "number"),
    )
    op.create_table(
        "readings",
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("time_ms", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("capacity_ah", sa.Double(), nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("cell_id", "time_ms", "source"),
    )
    op.create_index("readings_changed", "readings", ["cell_id", "revision"])
    op.create_table(
        "roll_ups",
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.Column("derived", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("cell_id"),
    )
    op.create_table(
        "snapshots",
        sa.Column("topic", sa.Text(), nullable=False),
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("state", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("topic", "number", "cell_id"),
    )
    op.create_table(
        "trainings",
        sa.Column("cohort", _ID, nullable=False),
        sa.Column("attempted_at", sa.Double(), nullable=False),
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("outcome", sa.Text(), nullable=False),
        sa.Column("note", sa.Text(), nullable=False),
        sa.Column("requested", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("cohort"),
    )
    op.create_table(
        "windows",
        sa.Column("cell_id", _ID, nullable=False),
        sa.Column("window_index", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("covered_s", sa.Double(), nullable=False),
        sa.Column("intervals", sa.LargeBinary(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("cell_id", "window_index"),
    )
    op.create_index("windows_changed", "windows", ["cell_id", "revision"])
    op.bulk_insert(sa.table("identity", sa.column("store_id")), [{"store_id": uuid.uuid4().hex}])
