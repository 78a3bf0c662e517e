"""What operators have corrected or acknowledged."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("cells", sa.Column("set_facts", sa.JSON()))
    op.add_column("forecasts", sa.Column("corrected", sa.Boolean(), nullable=False, server_default=sa.false()))
    for table in ("forecasts", "alerts"):
        op.add_column(table, sa.Column("acknowledged_at", sa.Double()))
        op.add_column(table, sa.Column("acknowledged_note", sa.Text()))
    op.create_table(
        "corrections",
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("made_at", sa.Double(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("subject", ID, nullable=False),
        sa.Column("detail", sa.JSON(), nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "routes",
        sa.Column("kind", sa.Text(), primary_key=True),
        sa.Column("sent_id", ID, primary_key=True),
        sa.Column("from_ms", sa.BigInteger(), primary_key=True, autoincrement=False),
        sa.Column("stored_id", ID),
        sa.Column("takes_records", sa.Boolean(), nullable=False),
    )
    op.create_index("routes_by_stored_id", "routes", ["kind", "stored_id"])
    op.create_table(
        "pack_facts",
        sa.Column("pack_id", ID, primary_key=True),
        sa.Column("set_facts", sa.JSON(), nullable=False),
    )
    for table, owner in (("corrected_readings", "cell_id"), ("corrected_pack_readings", "pack_id")):
        op.create_table(
            table,
            sa.Column(owner, ID, primary_key=True),
            sa.Column("time_ms", sa.BigInteger(), primary_key=True, autoincrement=False),
            sa.Column("source", sa.Text(), primary_key=True),
            sa.Column("capacity_ah", sa.Double()),
            sa.Column("soh", sa.Double()),
        )
    op.create_table(
        "used_alert_numbers",
        sa.Column("cell_id", ID, primary_key=True),
        sa.Column("transitions", sa.Integer(), nullable=False),
    )
