"""Telemetry, kept under the id that it was sent with. Corrections change which cell it is of, and never move it.

A *log* is what one sender reports. A pack of one has the id of its cell, and any other the id that `pack_log_id` gives.
"""

from sqlalchemy import JSON, BigInteger, Column, Double, Index, Integer, LargeBinary, Table

from kneecast_services.store.schema.base import ID, metadata


def _log_key() -> Column[str]:
    return Column("log_id", ID, primary_key=True)


logs = Table(
    "logs",
    metadata,
    _log_key(),
    Column("revision", BigInteger, nullable=False),
    Column("cleared_revision", BigInteger, nullable=False),  # the last at which anything was taken out
    Column("list_lengths", JSON(none_as_null=True)),  # of the lists of voltages that fit the pack
    Column("rated_voltage_v", Double),  # worked out once, for a pack that has only a nominal energy
    Column("stray_length", Integer),  # of the last list that did not,
    Column("stray_window", Integer),  # and the window that it came in
)

positions = Table(
    "positions",  # the cells of the packs that report them
    metadata,
    _log_key(),
    Column("position", ID, primary_key=True),
    Column("sent_id", ID, nullable=False),  # the id that the cell got when it was first seen; its route leads on
    Column("last_window", Integer),  # the last in which it gave a voltage
    Index("positions_by_cell", "sent_id"),
)

windows = Table(
    "windows",
    metadata,
    _log_key(),
    Column("window_index", Integer, primary_key=True, autoincrement=False),
    Column("revision", BigInteger, nullable=False),  # the log's, when this row last changed
    Column("covered_s", Double, nullable=False),
    Column("intervals", LargeBinary, nullable=False),  # `Window.measured_ms` as little-endian 32-bit pairs
    Column("data", LargeBinary, nullable=False),  # `Window.to_bytes`
    Index("windows_changed", "log_id", "revision"),
)

spans = Table(
    "spans",  # old windows, merged: where a log has a row here, it has no `windows` in that stretch of time
    metadata,
    _log_key(),
    Column("span_index", Integer, primary_key=True, autoincrement=False),  # a window's index // SPAN_WINDOWS
    Column("first_window", Integer, nullable=False),
    Column("revision", BigInteger, nullable=False),  # the log's, when this row last changed
    Column("covered_s", Double, nullable=False),
    Column("data", LargeBinary, nullable=False),  # `Span.to_bytes`
)

log_roll_ups = Table(
    "log_roll_ups",  # a cache: any row may be deleted
    metadata,
    _log_key(),  # the last of the logs that it is made from
    Column("sources", ID, primary_key=True),  # a digest of which time it takes from each
    Column("data", LargeBinary, nullable=False),
)
