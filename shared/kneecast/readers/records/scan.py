"""One pass over a table: its rows as numbers, less those that hold no record."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kneecast.arrays import Bools, Floats, Ints
from kneecast.errors import BadInput
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import NumberParser, as_text, decimal_mark, is_missing, is_text, matches
from kneecast.readers.columns.roles import Columns
from kneecast.readers.columns.vocabulary import EXTREME_CELLS, NAMES, UNITS, squash
from kneecast.readers.containers import Rows, Table
from kneecast.readers.notes import Notes, listed, shown
from kneecast.readers.options import ReadOptions
from kneecast.readers.recording import Recording

_SUMMARY_ROW = r"(?i)^((grand )?totals?|sum|summe|gesamt|average|avg|mean|median|min|max|合计):?$"
_SUMMARY_ROWS = 6
_ASIDE = re.compile(r"#|//|```")
_ADVICE = "mend it, or give --skip-bad-rows"


class Scan:
    """Guesses are made on `sample`, the first chunk of every column that might be needed."""

    def __init__(self, table: Table, columns: Columns, format_: str, options: ReadOptions, notes: Notes) -> None:
        self.table, self.columns, self.format, self.options, self.notes = table, columns, format_, options, notes
        self._first = next((index for index, name in enumerate(table.names) if name), 0)
        self._used: dict[int, str] = {}
        self._parsers: dict[int, NumberParser] = {}
        self._stray_text: tuple[str, str] | None = None
        self._begun = False
        candidates = [column for role in NAMES for column in columns.all(role)]
        chunks = self.read(column.index for column in candidates)
        sample = next((rows for rows in chunks if len(rows)), None)
        if sample is None:
            raise BadInput("the table has column names but no rows")
        self.sample = sample
        numeric: tuple[str, ...] = (
            "time",
            "step_time",
            "current",
            "voltage",
            "cell_voltage",
            "temperature",
            "capacity",
            "soh",
        )
        numeric += ("power", "energy", *EXTREME_CELLS)
        evidence = [sample.columns[column.index][:2000] for column in candidates if column.role in numeric]
        other_columns = pa.array([text for fields in table.head[:50] for text in fields], pa.string())
        self._decimal_mark = decimal_mark(evidence) or decimal_mark([other_columns])

    def read(self, indexes: Iterable[int]) -> Iterator[Rows]:
        """The table's chunks, less the totals that people add at the foot."""
        held = None
        for rows in self.table.read(sorted({self._first, *indexes})):
            if len(rows):
                if held:
                    yield held
                held = rows
        if held:
            keep = np.ones(len(held), bool)
            if is_text(labels := held.columns[self._first]):
                keep[-_SUMMARY_ROWS:] = ~matches(labels[-_SUMMARY_ROWS:], _SUMMARY_ROW)
            if not keep.all():
                self.notes.add(f"left out the summary at {self.table.place(held, int(keep.argmin()))}")
            yield held.filter(keep)

    def use(self, column: Column, role: str | None = None) -> Column:
        """Mark a column as one that `rows` must read."""
        self._used[column.index] = role or column.role
        return column

    def uses(self, index: int) -> bool:
        return index in self._used

    def drop(self, column: Column) -> None:
        self._used.pop(column.index, None)

    def choose(self, role: str) -> Column | None:
        """The best column for a role, passing over empty ones."""
        filled = [column for column in self.columns.all(role) if self.has_values(column)] or self.columns.all(role)
        if len(filled) > 1 and filled[0].rank >= filled[1].rank and role in ("current", "voltage", "cell_id"):
            self.notes.add(
                f"{role} is read from {shown(filled[0].name)}, not {shown(filled[1].name)}; "
                f"to change that, give --column {role}=NAME"
            )
        if filled and filled[0].device and filled[0].role in ("current", "voltage"):
            self.notes.add(f"{role} is read from {shown(filled[0].name)}; to change that, give --column {role}=NAME")
        return self.use(filled[0]) if filled else None

    def has_values(self, column: Column) -> bool:
        if column.index in self.table.signals:  # each of them may first appear far down
            return True
        return not is_missing(self.sample.columns[column.index]).all()

    def rows(self) -> Iterator[Rows]:
        return self.read(self._used)

    def numbers(self, column: Column, rows: Rows) -> Floats:
        if column.index not in self._parsers:
            self._parsers[column.index] = NumberParser(column, self.options.decimal, self._decimal_mark, self.notes)
        return self._parsers[column.index](rows.columns[column.index])

    def with_unit(self, column: Column) -> Column:
        """The column with the unit in which `numbers` gives it, if only its values name their units."""
        parser = self._parsers.get(column.index)
        if column.factor is not None or parser is None or not parser.has_units:
            return column
        base_unit = "%" if column.role in ("soc", "soh") else next(iter(UNITS[column.role]))
        return replace(column, unit=base_unit, unit_given=True)

    def records(self, rows: Rows, required: Mapping[Column, Floats]) -> Bools:
        """Which rows hold a whole record, given the values read from the columns that a record needs.

        Blank rows, comments, repeated headers and text around the table are passed over, and so are rows that lack a
        value. Text where a number should be may mean a damaged file, so it is refused.
        """
        failed = np.array([np.isnan(values) for values in required.values()])
        overfull = np.zeros(len(rows), bool) if rows.overfull is None else rows.overfull
        good: Bools = ~failed.any(axis=0) & ~overfull
        bad = np.flatnonzero(~good)
        texts = [as_text(rows.columns[column.index].take(bad)) for column in required]
        labels = as_text(rows.columns[self._first].take(bad)) if is_text(rows.columns[self._first]) else texts[0]
        unreadable = failed[:, bad] & ~np.array([is_missing(text) for text in texts])
        nothing_read = failed[:, bad].all(axis=0)
        wordy = unreadable.any(axis=0) | overfull[bad] | (nothing_read & matches(labels, r"^[^\d]*[^\d\s[:punct:]]"))
        if wordy.any() and is_text(rows.columns[self._first]):  # a cell's id beside blanks is no stray text
            in_records = np.asarray(pc.is_in(labels, rows.columns[self._first].filter(good).unique()), bool)
            wordy &= ~in_records | unreadable.any(axis=0) | overfull[bad]
        lacking = bad[~wordy & (~nothing_read | matches(labels, "."))]
        for column, missing in zip(required, failed, strict=True):
            if len(these := lacking[missing[lacking]]):
                self._count(f"left out rows without a value in {shown(column.name)}", rows, these)
                lacking = lacking[~missing[lacking]]
        if self.options.skip_bad_rows:
            self._count("left out rows that cannot be read", rows, bad[wordy])
            return good

        records_before = np.cumsum(good)
        seen = 0
        for position in np.flatnonzero(wordy).tolist():
            row = int(bad[position])
            self._after_records(int(records_before[row]) - seen)
            seen = int(records_before[row])
            fields = [text[position].as_py() for text in texts]
            self._judge(rows, row, labels[position].as_py(), dict(zip(required, fields, strict=True)), failed[:, row])
        self._after_records(int(good.sum()) - seen)
        return good

    def _count(self, text: str, rows: Rows, which: Ints) -> None:
        if len(which):
            self.notes.count(text, len(which), self.table.place(rows, int(which[0])))

    def _after_records(self, count: int) -> None:
        if count and self._stray_text and self._begun:
            raise BadInput(f"{self._stray_text[0]} is not a record: {shown(self._stray_text[1])}; {_ADVICE}")
        if count:
            self._begun, self._stray_text = True, None

    def _judge(self, rows: Rows, row: int, label: str, fields: dict[Column, str], failed: Bools) -> None:
        place = self.table.place(rows, row)
        if all(squash(column.name).startswith(squash(text) or "\0") for column, text in fields.items()):
            self._stray_text, self._begun = None, False  # another export begins here, preamble and all
            self.notes.count("passed over a repeated header", 1, place)
        elif _ASIDE.match(label) and failed.all():
            self.notes.count("passed over lines that are not records", 1, place)
        elif failed.all() and (self._begun or not all(re.search(r"\d", text) for text in fields.values())):
            self._stray_text = self._stray_text or (place, label or next(filter(None, fields.values()), ""))
            self.notes.count("passed over lines that are not records", 1, place)
        elif rows.overfull is not None and rows.overfull[row]:
            raise BadInput(
                f"{place} has more fields than the header, so its values cannot be told apart "
                f"(decimal commas need another separator, or quotes); {_ADVICE}"
            )
        else:
            column, text = next(
                (column, text)
                for (column, text), unread in zip(fields.items(), failed, strict=True)
                if unread and not is_missing(pa.array([text]))[0]
            )
            raise BadInput(f"{place}: cannot read {shown(text)} in column {shown(column.name)}; {_ADVICE}")

    def describe(self, recording: Recording) -> None:
        """Say which columns were used, and which were not."""
        by_role: dict[str, list[str]] = {}
        for index, role in self._used.items():
            by_role.setdefault(role, []).append(self.table.names[index])
        recording.columns = {role: ", ".join(names) for role, names in by_role.items()}
        ignored = [name for index, name in enumerate(self.table.names) if name and index not in self._used]
        recording.ignored_columns = list(dict.fromkeys(ignored))
        if ignored:
            self.notes.add(f"ignored columns: {listed(recording.ignored_columns)}")
