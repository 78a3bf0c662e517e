"""What operators have corrected. These rules stand, so that data which arrives again is corrected again."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, Table, Text

from kneecast_services.store.schema.base import ID, cell_key, metadata

corrections = Table(
    "corrections",  # the log: one row for each command
    metadata,
    Column("number", Integer, primary_key=True),
    Column("made_at", Double, nullable=False),
    Column("action", Text, nullable=False),
    Column("subject", ID, nullable=False),  # the id that the command was given
    Column("detail", JSON, nullable=False),
    sqlite_autoincrement=True,
)

routes = Table(
    "routes",  # where data that is sent under an id is stored, from a time until that of the id's next row
    metadata,
    Column("kind", Text, primary_key=True),  # cell or pack
    Column("sent_id", ID, primary_key=True),
    Column("from_ms", BigInteger, primary_key=True, autoincrement=False),
    Column("stored_id", ID),  # null if it is left out
    Column("takes_records", Boolean, nullable=False),  # false once a record has come under the stored id itself
    Index("routes_by_stored_id", "kind", "stored_id"),
)

pack_facts = Table(
    "pack_facts",  # as `cells.set_facts`, for all the cells of a pack
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("set_facts", JSON, nullable=False),
)


def _corrected_readings(name: str, owner: Column[str]) -> Table:
    """The true value of each corrected reading. One with no value was removed."""
    return Table(
        name,
        metadata,
        owner,
        Column("time_ms", BigInteger, primary_key=True, autoincrement=False),
        Column("source", Text, primary_key=True),
        Column("capacity_ah", Double),
        Column("soh", Double),
        Column("energy_kwh", Double),
    )


corrected_readings = _corrected_readings("corrected_readings", cell_key())
corrected_pack_readings = _corrected_readings("corrected_pack_readings", Column("pack_id", ID, primary_key=True))

used_alert_numbers = Table(
    "used_alert_numbers",  # of ids that were deleted or renamed, so that a later cell never repeats an alert's id
    metadata,
    cell_key(),
    Column("transitions", Integer, nullable=False),
)
