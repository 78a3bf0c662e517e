"""A table with a column of capacities for each cell, turned into one with a row for each capacity."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from kneecast.errors import BadInput
from kneecast.readers.columns.numbers import as_text, is_missing
from kneecast.readers.columns.roles import Columns
from kneecast.readers.containers.table import Rows, Table
from kneecast.readers.options import ReadOptions


def lengthened(table: Table, options: ReadOptions) -> Table:
    columns = Columns(table.names, options)
    axes = [column.index for role in ("time", "date", "cycle") for column in columns.all(role)]
    cells = [index for index, name in enumerate(table.names) if name and index not in axes]
    if not axes or not cells:
        raise BadInput("--wide needs a column of times, dates or cycles, and one for each cell")

    def read(indexes: Sequence[int]) -> Iterator[Rows]:
        for rows in table.read([*axes, *cells]):
            for cell in cells:
                ids, values = pa.repeat(table.names[cell], len(rows)), rows.columns[cell]
                long = [*(rows.columns[axis] for axis in axes), ids, values]
                own = replace(rows, columns={index: long[index] for index in indexes})
                yield own.filter(~is_missing(as_text(values)))  # cells that died early leave blanks below them

    return replace(table, names=[*(table.names[axis] for axis in axes), "cell_id", "capacity"], read=read)
