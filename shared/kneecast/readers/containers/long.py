"""A long table, with a row for each signal and time, turned into one with a column for each signal."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kneecast.errors import BadInput
from kneecast.readers.columns.layouts import SignalLayout
from kneecast.readers.columns.names import recognise
from kneecast.readers.columns.numbers import as_text, matches
from kneecast.readers.columns.vocabulary import UNITS, squash, unit_key
from kneecast.readers.containers.table import MOST_COLUMNS, Rows, Table

_JOINT = "\x1f"
_DESCRIBING_ROLES = ("time", "date", "cell_id", "pack_id", "cohort", "nominal_capacity", "nominal_energy")
_ROLES_OF_ROWS = ("time", "date", "step_time", "cell_id", "pack_id", "cohort", "step", "cycle", "file")
_MOST_VALUES_AT_ONCE = 4_000_000
_UNITS = {unit for role in ("current", "voltage", "temperature", "soc", "power") for unit in UNITS[role]}


def widened(table: Table, layout: SignalLayout, also_keep: Sequence[int]) -> Table:
    """Each row keeps its place, and has a value only in the column of its signal.

    Of the other columns only those that give a row's time or cell remain, and those in `also_keep`.
    """
    layout = _with_cell_numbers(table, layout)
    kept = [
        index
        for index, name in enumerate(table.names)
        if index not in (*layout.naming, layout.value, layout.unit)
        and (index in also_keep or ((column := recognise(name)) and column.role in _DESCRIBING_ROLES))
    ]
    spellings, units = _find_signals(table, layout)
    keys, numbers = pa.array(list(spellings), pa.string()), np.array([*spellings.values(), -1])
    has_several_units = [len(found) > 1 for found in units.values()]

    def read(indexes: Sequence[int]) -> Iterator[Rows]:
        wanted = [index - len(kept) for index in indexes if index >= len(kept)]
        for chunk in table.read([*kept, *_columns_of(layout)]):
            signal = numbers[np.asarray(pc.index_in(_keys(chunk, layout), keys).fill_null(-1))]
            is_wanted = np.isin(signal, wanted) if wanted else signal >= 0
            chunk, signal = chunk.filter(is_wanted), signal[is_wanted]
            step = _MOST_VALUES_AT_ONCE // len(indexes)
            for start in range(0, len(chunk), step):
                part = np.arange(len(chunk)) // step == start // step
                rows = chunk.filter(part)
                columns = {index: rows.columns[kept[index]] for index in indexes if index < len(kept)}
                for number in wanted:
                    values = rows.columns[layout.value]
                    if has_several_units[number]:
                        values = pc.binary_join_element_wise(_text(values), _text(rows.columns[layout.unit or 0]), " ")
                    columns[len(kept) + number] = pc.if_else(signal[part] == number, values, None)
                yield replace(rows, columns=columns)

    names = [*(table.names[index] for index in kept), *_signal_names(table, layout, units)]
    return replace(table, names=names, read=read, head=[], signals=range(len(kept), len(names)))


def _text(values: pa.Array) -> pa.Array:
    return as_text(values).cast(pa.string())


def _columns_of(layout: SignalLayout) -> list[int]:
    return [*layout.naming, layout.value, *([] if layout.unit is None else [layout.unit])]


def _keys(rows: Rows, layout: SignalLayout) -> pa.Array:
    parts = [pc.replace_substring(_text(rows.columns[index]), _JOINT, " ") for index in layout.naming]
    return pc.binary_join_element_wise(*parts, _JOINT)


def _with_cell_numbers(table: Table, layout: SignalLayout) -> SignalLayout:
    """A `cell` column that the pack's own signals leave blank is a part of the signal's name, and no id."""
    for index, name in enumerate(table.names):
        if squash(name) in ("cell", "cellno", "cellnumber", "cellindex") and index not in layout.naming:
            for rows in table.read([index, layout.value]):
                has_number = matches(as_text(rows.columns[layout.value]), r"\d$")
                if (has_number & ~matches(as_text(rows.columns[index]), ".")).any():
                    return layout._replace(naming=[*layout.naming, index])
    return layout


def _find_signals(table: Table, layout: SignalLayout) -> tuple[dict[str, int], dict[str, set[str]]]:
    """The signals that ever have a number: the number of each spelling, and the units that each signal is given."""
    found: dict[str, set[str]] = {}
    for chunk in table.read(_columns_of(layout)):
        rows = chunk.filter(matches(as_text(chunk.columns[layout.value]), r"^[-+−.,]*\d"))
        units = pa.repeat("", len(rows)) if layout.unit is None else _text(rows.columns[layout.unit])
        for text in pc.binary_join_element_wise(_keys(rows, layout), units, "\0").unique().to_pylist():
            key, _, unit = text.rpartition("\0")
            found.setdefault(key, set()).update([unit] if unit else [])
            if len(found) > MOST_COLUMNS or len(found[key]) > MOST_COLUMNS:
                raise BadInput(f"the table names more than {MOST_COLUMNS:,} signals, which is the limit")
    if not found:
        raise BadInput("the table has a row for each signal, but no row holds a number")
    spellings: dict[str, int] = {}
    firsts: dict[str, tuple[int, str]] = {}
    merged: dict[str, set[str]] = {}
    for key, stated in found.items():
        loose = unicodedata.normalize("NFKC", key).casefold().rstrip(".")
        spellings[key], first = firsts.setdefault(loose, (len(firsts), key))
        merged.setdefault(first, set()).update(stated)
    return spellings, merged


def _signal_names(table: Table, layout: SignalLayout, units: dict[str, set[str]]) -> list[str]:
    """Names such as a wide table would have, without the parts that all the signals share."""
    parts = [key.split(_JOINT) for key in units]
    varying = [place for place in range(len(layout.naming)) if len({own[place] for own in parts}) > 1]
    names = []
    for own, stated in zip(parts, units.values(), strict=True):
        words: list[str] = []
        unit = next(iter(stated)) if len(stated) == 1 else ""
        for place in varying or [len(own) - 1]:
            heading = squash(table.names[layout.naming[place]])
            # Home Assistant names each of InfluxDB's measurements by its unit, and the field `value`.
            if heading == "measurement" and unit_key(own[place]) in _UNITS:
                unit = own[place]
            elif heading.startswith("cell") and own[place]:
                words = [*words[:-1], f"cell {own[place]}", *(word.removeprefix("cell") for word in words[-1:])]
            elif own[place] not in ("", "value"):
                words.append(own[place])
        name = " ".join(words) + (f" ({unit})" if unit else "")
        # A signal called `battery` or `runtime` is not the id or the time of every row.
        is_misleading = (column := recognise(name)) and column.role in _ROLES_OF_ROWS
        names.append(f"signal {name}" if is_misleading else name)
    return names
