"""Old windows merged into longer spans."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "spans",
        sa.Column("cell_id", ID, primary_key=True),
        sa.Column("span_index", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("first_window", sa.Integer(), nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("covered_s", sa.Double(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
    )
