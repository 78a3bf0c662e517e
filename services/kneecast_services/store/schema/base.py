"""What all the tables share."""

from sqlalchemy import BigInteger, Column, Integer, MetaData, Text

metadata = MetaData()
SERIAL = BigInteger().with_variant(Integer, "sqlite")
ID = Text().with_variant(Text(collation="C"), "postgresql")
"""Compared byte by byte, so that both databases and Python agree on the order in which rows are locked."""


def cell_key() -> Column[str]:
    return Column("cell_id", ID, primary_key=True)
