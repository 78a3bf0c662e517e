"""Every lone cell is a pack of one, and a pack's total voltage is not one of its cells. So all packs are due."""

from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.execute(
        "INSERT INTO packs_due (pack_id, marked_at) SELECT DISTINCT coalesce(pack_id, cell_id), 0 FROM forecasts "
        "WHERE true ON CONFLICT DO NOTHING"
    )
