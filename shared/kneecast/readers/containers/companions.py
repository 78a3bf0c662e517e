"""Columns that mean something only together with another, which are joined to it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import as_text, matches
from kneecast.readers.columns.roles import Columns
from kneecast.readers.columns.vocabulary import AUXILIARY_RANK, DOUBTFUL_ID_RANK, squash
from kneecast.readers.containers.table import Rows, Table
from kneecast.readers.notes import Notes, shown
from kneecast.readers.options import ReadOptions

_CELL_NUMBER = r"^\d{1,3}(\.0)?$"
_MOST_PLACES = 1_000_000


def with_units_beside(table: Table, columns: Columns) -> Table:
    """A column of units that follows a column of values, as in `Current,Unit`, goes beside each value."""
    for role in ("current", "voltage", "temperature"):
        for column in columns.all(role):
            following = "".join(table.names[column.index + 1 : column.index + 2])
            is_auxiliary = role == "temperature" and column.rank == AUXILIARY_RANK
            if not column.unit and not is_auxiliary and re.search(r"units?\d*$", squash(following)):
                table = _joined(table, column.index, column.index + 1, _value_and_unit)
    return table


def _value_and_unit(values: pa.Array, units: pa.Array) -> pa.Array:
    return pc.if_else(matches(values, r"\d$"), pc.binary_join_element_wise(values, units, ""), values)


def with_cells_in_packs(table: Table, columns: Columns, options: ReadOptions, notes: Notes) -> Table:
    """Cells that are numbered within their packs get the ids that a pack log gives them, such as `bus7-03`.

    In a table of capacities or of cells, a row that names only a pack gets the pack's id.
    """
    cell, pack = columns.best("cell_id"), columns.best("pack_id")
    if not cell or not pack or cell.rank == DOUBTFUL_ID_RANK or columns.pack_cells or options.cell_id:
        return table
    table = _with_numbers_in_ids(table, cell, pack, notes)
    if columns.could_be_telemetry or columns.has("file"):
        return table
    return _joined(table, cell.index, pack.index, _or_whole_pack)


def _or_whole_pack(cells: pa.Array, pack_ids: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(cells, ""), pack_ids, cells)


def _with_numbers_in_ids(table: Table, cell: Column, pack: Column, notes: Notes) -> Table:
    places: set[tuple[str, str]] = set()
    for rows in table.read([cell.index, pack.index]):
        both = pa.table({"pack": as_text(rows.columns[pack.index]), "cell": as_text(rows.columns[cell.index])})
        is_whole_pack = np.asarray(pc.equal(both["pack"], both["cell"]), bool)
        both = both.filter(matches(both["pack"], ".") & matches(both["cell"], r"\d") & ~is_whole_pack)
        if not matches(both["cell"], _CELL_NUMBER).all() or len(places) > _MOST_PLACES:
            return table
        places.update(zip(*both.group_by(["pack", "cell"]).aggregate([]).to_pydict().values(), strict=True))
    packs, numbers = {pack_id for pack_id, _ in places}, {number for _, number in places}
    numbers_repeat = len(numbers) < len(places)
    # Numbers that run on from one pack to the next are ids by themselves, and so are any under the name `cell_id`.
    if not numbers_repeat and (not places or cell.rank == 0 or len(places) >= 2 * len(packs) > 2):
        return table
    digits = max(len(str(max(int(float(number)) for number in numbers))), 2)

    def cell_id(cells: pa.Array, pack_ids: pa.Array) -> pa.Array:
        number, pack_id = (pc.replace_substring_regex(one, r"^(\d+)\.0$", r"\1") for one in (cells, pack_ids))
        joined = pc.binary_join_element_wise(pack_id, pc.utf8_lpad(pc.utf8_ltrim(number, "0"), digits, "0"), "-")
        return pc.if_else(matches(cells, _CELL_NUMBER) & matches(pack_ids, "."), joined, cells)

    notes.add(f"column {shown(cell.name)} numbers the cells within each pack, so ids are made as in a pack log")
    return _joined(table, cell.index, pack.index, cell_id)


def _joined(table: Table, target: int, companion: int, join: Callable[[pa.Array, pa.Array], pa.Array]) -> Table:
    """The table with the column at `target` replaced by what `join` makes of its text and its companion's."""

    def read(indexes: Sequence[int]) -> Iterator[Rows]:
        for rows in table.read(sorted({*indexes, companion}) if target in indexes else indexes):
            columns = {index: rows.columns[index] for index in indexes}
            if target in columns:
                columns[target] = join(*(as_text(rows.columns[one]).cast(pa.string()) for one in (target, companion)))
            yield replace(rows, columns=columns)

    return replace(table, read=read)
