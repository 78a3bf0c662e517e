"""Telemetry is kept for each log, which may be a whole pack's, and a pack's readings are kept once.

Each cell's windows stay as they are, and become the log of a pack of one.
"""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    for table in ("windows", "spans"):
        op.execute(f"ALTER TABLE {table} RENAME COLUMN cell_id TO log_id")
    op.create_table(
        "logs",
        sa.Column("log_id", ID, primary_key=True),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("cleared_revision", sa.BigInteger(), nullable=False),
        sa.Column("list_lengths", sa.JSON(none_as_null=True)),
        sa.Column("stray_length", sa.Integer()),
        sa.Column("stray_window", sa.Integer()),
    )
    op.execute(
        "INSERT INTO logs (log_id, revision, cleared_revision) SELECT cell_id, revision + 1, 0 FROM cells "
        "WHERE EXISTS (SELECT 1 FROM windows WHERE log_id = cell_id) "
        "OR EXISTS (SELECT 1 FROM spans WHERE log_id = cell_id)"
    )
    op.create_table(
        "positions",
        sa.Column("log_id", ID, primary_key=True),
        sa.Column("position", ID, primary_key=True),
        sa.Column("sent_id", ID, nullable=False),
        sa.Column("last_window", sa.Integer()),
    )
    op.create_index("positions_by_cell", "positions", ["sent_id"])
    op.create_table(
        "log_roll_ups",
        sa.Column("log_id", ID, primary_key=True),
        sa.Column("sources", ID, primary_key=True),
        sa.Column("data", sa.LargeBinary(), nullable=False),
    )
    op.add_column("cells", sa.Column("module", sa.Integer()))

    # Each cell had a copy of every reading of its pack, as a BMS's. A pack of one had them with their own sources.
    op.execute(
        "DELETE FROM readings WHERE EXISTS (SELECT 1 FROM cells JOIN pack_readings AS original "
        "ON original.pack_id = coalesce(cells.pack_id, cells.cell_id) "
        "WHERE cells.cell_id = readings.cell_id AND original.time_ms = readings.time_ms "
        "AND readings.source = CASE WHEN original.pack_id = cells.cell_id THEN original.source ELSE 'bms' END "
        "AND (original.soh = readings.soh OR original.capacity_ah = readings.capacity_ah))"
    )
