"""What lets the pages list and add up packs without reading their forecasts. The forecaster fills the two tables."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("pack_forecasts", sa.Column("end_order", sa.Double(), nullable=False, server_default="0"))
    op.execute(
        """UPDATE pack_forecasts SET end_order = CASE WHEN eol_state = 'passed' THEN coalesce(eol_time_s, 0) - 1e12
            WHEN eol_time_s IS NULL THEN 2e12 + 1e6 * coalesce(soh, 10)
            WHEN as_of_s >= 631152000 THEN eol_time_s ELSE 1e12 + eol_time_s - coalesce(as_of_s, 0) END"""
    )
    op.create_index(
        "pack_forecasts_by_end",
        "pack_forecasts",
        ["retired", "end_order", "pack_id", "cohort", "as_of_s", "eol_time_s", "weak_cells"],
    )
    op.create_table(
        "pack_summaries",
        sa.Column("pack_id", ID, primary_key=True),
        sa.Column("cohort", ID, nullable=False),
        sa.Column("retired", sa.Boolean(), nullable=False),
        sa.Column("limiting_cell", ID, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        *(sa.Column(name, sa.LargeBinary(), nullable=False) for name in ("figures", "band")),
    )
    op.create_table(
        "work_lists",
        sa.Column("pack_id", ID, primary_key=True),
        sa.Column("from_at", sa.Double(), primary_key=True),
        sa.Column("until_at", sa.Double(), nullable=False),
        sa.Column("list", sa.Text(), nullable=False),
        sa.Column("place", sa.Double(), nullable=False),
    )
    op.create_index("work_lists_in_order", "work_lists", ["list", "place", "pack_id", "from_at", "until_at"])
    op.execute(
        "INSERT INTO packs_due (pack_id, marked_at) SELECT pack_id, 0 FROM pack_forecasts "
        "WHERE true ON CONFLICT DO NOTHING"
    )
