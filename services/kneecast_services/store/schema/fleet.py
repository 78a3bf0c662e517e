"""What is known of each cell: its record, its readings, and the files that they came from."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, Table, Text, text

from kneecast_services.store.schema.base import ID, cell_key, metadata

cells = Table(
    "cells",
    metadata,
    cell_key(),
    Column("cohort", ID, nullable=False),
    Column("pack_id", ID),
    Column("nominal_capacity_ah", Double),
    Column("started_at_s", Double),
    Column("retired_at_s", Double),
    Column("cycle_s", Double),
    Column("module", Integer),
    Column("nominal_energy_kwh", Double),
    Column("labels", JSON, nullable=False),
    # The columns above are the record in force. Where a pack adds to it, this is the cell's own `Cell` message.
    Column("own_record", Text),
    Column("streamed_pack_id", ID),  # the pack in whose messages the cell's samples come
    Column("set_facts", JSON(none_as_null=True)),  # by an operator; they outrank the records
    Column("registered", Boolean, nullable=False),  # by a record or an import, rather than just by turning up
    Column("silent", Boolean, nullable=False),
    Column("revision", BigInteger, nullable=False),
    Column("changed_at", Double, nullable=False),
    Column("current_for", Integer, nullable=False),  # the model version of its forecast, NO_MODEL or NEW_DATA
    Column("urgency", Double, nullable=False),  # as in `forecasts`
    Index("cells_due", "cohort", "current_for", "urgency"),
    Index("cells_registered", "registered"),
    Index("cells_by_pack", "pack_id"),
)

pack_records = Table(
    "pack_records",
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("body", Text, nullable=False),  # the Pack message
)

pack_readings = Table(
    "pack_readings",  # each applies to the pack's cells, those that join later too
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("time_ms", BigInteger, primary_key=True, autoincrement=False),
    Column("source", Text, primary_key=True),
    Column("capacity_ah", Double),
    Column("soh", Double),
    Column("energy_kwh", Double),
)

_IN_KWH = text("energy_kwh IS NOT NULL")

readings = Table(
    "readings",
    metadata,
    cell_key(),
    Column("time_ms", BigInteger, primary_key=True, autoincrement=False),
    Column("source", Text, primary_key=True),
    Column("capacity_ah", Double, nullable=False),
    # If the reading came as a share of the nominal capacity. `capacity_ah` then follows that, and is 0 without one.
    Column("soh", Double),
    Column("revision", BigInteger, nullable=False),
    Column("energy_kwh", Double),  # likewise, as a share of the nominal energy
    Index("readings_changed", "cell_id", "revision"),
    Index("readings_in_kwh", "cell_id", "energy_kwh", sqlite_where=_IN_KWH, postgresql_where=_IN_KWH),
)

imports = Table(
    "imports",  # what each imported file gave each cell, pack or log
    metadata,
    Column("digest", Text, primary_key=True),
    cell_key(),
    Column("name", Text, nullable=False),
    Column("offset_s", Double),
    Column("first_s", Double),
    Column("last_s", Double),
    Column("detail", JSON, nullable=False),
    Column("imported_at", Double, nullable=False),
    Index("imports_by_cell", "cell_id"),
)
