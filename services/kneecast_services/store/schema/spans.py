"""Old windows, merged."""

from sqlalchemy import BigInteger, Column, Double, Integer, LargeBinary, Table

from kneecast_services.store.schema.base import cell_key, metadata

spans = Table(
    "spans",  # where a cell has a row here, it has no `windows` in that stretch of time
    metadata,
    cell_key(),
    Column("span_index", Integer, primary_key=True, autoincrement=False),  # a window's index // SPAN_WINDOWS
    Column("first_window", Integer, nullable=False),
    Column("revision", BigInteger, nullable=False),  # the cell's, when this row last changed
    Column("covered_s", Double, nullable=False),
    Column("data", LargeBinary, nullable=False),  # `Span.to_bytes`
)
