"""Which topic each checkpoint belongs to, and which of the checkpoints in Redis the store can vouch for."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("partitions", sa.Column("topic_id", sa.Text()))
    op.add_column("partitions", sa.Column("announced_epoch", sa.BigInteger()))
    op.add_column("partitions", sa.Column("announced_sequence", sa.BigInteger()))
