"""Ratings and readings may be in kilowatt-hours."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("cells", sa.Column("nominal_energy_kwh", sa.Double()))
    op.add_column("logs", sa.Column("rated_voltage_v", sa.Double()))
    for table in ("readings", "pack_readings", "corrected_readings", "corrected_pack_readings"):
        op.add_column(table, sa.Column("energy_kwh", sa.Double()))
    in_kwh = sa.text("energy_kwh IS NOT NULL")
    op.create_index(
        "readings_in_kwh", "readings", ["cell_id", "energy_kwh"], sqlite_where=in_kwh, postgresql_where=in_kwh
    )
