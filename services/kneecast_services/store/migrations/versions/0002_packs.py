"""What packs and tables of cycles need."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("cells", sa.Column("cycle_s", sa.Double()))
    op.add_column("cells", sa.Column("own_record", sa.Text()))
    op.add_column("cells", sa.Column("streamed_pack_id", ID))
    op.create_index("cells_by_pack", "cells", ["pack_id"])
    op.add_column("readings", sa.Column("soh", sa.Double()))
    op.create_table(
        "pack_records",
        sa.Column("pack_id", ID, primary_key=True),
        sa.Column("body", sa.Text(), nullable=False),
    )
    op.create_table(
        "pack_readings",
        sa.Column("pack_id", ID, primary_key=True),
        sa.Column("time_ms", sa.BigInteger(), primary_key=True, autoincrement=False),
        sa.Column("source", sa.Text(), primary_key=True),
        sa.Column("capacity_ah", sa.Double()),
        sa.Column("soh", sa.Double()),
    )
    # No cell holds less than a nanoampere-hour. Such a nominal capacity is now refused, as it stops training.
    op.execute("UPDATE cells SET nominal_capacity_ah = NULL WHERE nominal_capacity_ah < 1e-9")
