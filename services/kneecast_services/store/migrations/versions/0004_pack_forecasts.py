"""Forecasts of whole packs, the columns that plans and lists read, and an outbox that holds no copies."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("forecasts", sa.Column("soh_lower", sa.Double()))
    op.add_column("forecasts", sa.Column("soh_upper", sa.Double()))
    op.add_column("forecasts", sa.Column("weak", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("forecasts", sa.Column("eol_extrapolated", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("forecasts", sa.Column("cohort_error_share", sa.Double()))
    op.drop_index("forecasts_by_risk", "forecasts")
    op.create_index(
        "forecasts_by_risk",
        "forecasts",
        ["urgency", "cell_id", "cohort", "pack_id", "alert_state", "status", "retired", "soh", "as_of_s", "eol_time_s"],
    )
    op.create_index("forecasts_by_health", "forecasts", ["retired", "soh_lower", "soh_upper", "cell_id"])
    op.create_index("forecasts_by_weakness", "forecasts", ["weak", "retired", "cohort", "cell_id"])

    op.create_table(
        "pack_forecasts",
        sa.Column("pack_id", ID, primary_key=True),
        sa.Column("cohort", ID, nullable=False),
        sa.Column("as_of_s", sa.Double()),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("cells", sa.Integer(), nullable=False),
        sa.Column("weak_cells", sa.Integer(), nullable=False),
        sa.Column("soh", sa.Double()),
        sa.Column("knee_state", sa.Text(), nullable=False),
        sa.Column("eol_state", sa.Text(), nullable=False),
        *(
            sa.Column(f"{event}_{part}_s", sa.Double())
            for event in ("knee", "eol")
            for part in ("time", "lower", "upper")
        ),
        sa.Column("eol_extrapolated", sa.Boolean(), nullable=False),
        sa.Column("cohort_error_share", sa.Double(), nullable=False),
        sa.Column("retired", sa.Boolean(), nullable=False),
        sa.Column("simulated", sa.Boolean(), nullable=False),
        sa.Column("labels", sa.JSON(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
    )
    op.create_table(
        "packs_due", sa.Column("pack_id", ID, primary_key=True), sa.Column("marked_at", sa.Double(), nullable=False)
    )
    op.create_index("packs_due_by_time", "packs_due", ["marked_at"])
    op.execute(
        "INSERT INTO packs_due (pack_id, marked_at) SELECT DISTINCT pack_id, 0 FROM forecasts WHERE pack_id IS NOT NULL"
    )
    op.execute("UPDATE outbox SET body = '' WHERE kind = 'forecast'")
    # Earlier forecasts took partial discharges for capacities, so every cell is judged anew.
    op.execute("UPDATE cells SET current_for = -1")
