"""Delimited text: any separator, a preamble, ragged rows, and the layers of a Neware export."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kneecast.arrays import Bools, Ints
from kneecast.errors import BadInput
from kneecast.readers.containers.bytes import LONGEST_LINE, Text, check_line_length
from kneecast.readers.containers.header import MOST_PREAMBLE_ROWS, Header, find_header
from kneecast.readers.containers.table import (
    MOST_COLUMNS,
    Rows,
    Table,
    check_width,
)
from kneecast.readers.notes import Notes
from kneecast.readers.options import ReadOptions

_SEPARATORS = (",", "\t", ";", "|", " ")
_HEAD_ROWS = 200
_END_OF_BLOCK = "\0"
_WRAPPED = re.compile(r'^"((?=[^\n,;\t]*+[,;\t])(?:[^"\n]|"")*+)"[,;]*$', re.MULTILINE)
_SPACE_IN_DATE = re.compile(r"(?<=[./-]\d\d) (?=\d\d?:\d\d)|(?<=[./]\d{4}) (?=\d\d?:\d\d)")


def open_text(text: Text, options: ReadOptions, notes: Notes) -> Table:
    lines = _head_lines(text)
    check_line_length(max(map(len, lines)))
    if _WRAPPED.fullmatch(next((line for line in reversed(lines) if line), "")):
        notes.add("each line is one quoted field, as a spreadsheet saves text that it did not split; it was unwrapped")
        text = text.edited(lambda block: _WRAPPED.sub(lambda match: match[1].replace('""', '"'), block))
        lines = _head_lines(text)
    best: tuple[Header, str, list[list[str]]] | None = None
    for separator in sorted(_SEPARATORS, key=lambda mark: (mark == " ", -text.head.count(mark, 0, 100_000))):
        if best and (separator not in text.head or best[0].merit.certain or (separator == " " and best[0].merit.kind)):
            continue
        grid = [_split(line, separator) for line in lines]
        header = find_header(grid, options)
        if header and (best is None or header.merit > best[0].merit) and (separator != " " or header.merit.kind):
            best = header, separator, grid
    if best is None or not best[0].merit.kind:
        check_width(max(line.count(mark) + 1 for line in lines for mark in ",\t;"))
    if best is None:
        raise BadInput(
            f"found no row of column names in the first {MOST_PREAMBLE_ROWS:,} lines; "
            "if there is none, give positions, as in --column time=#1 --column current=#2 --column voltage=#3"
        )
    header, separator, grid = best
    check_width(len(header.names))
    head = [
        fields
        for fields in grid[header.first_data_row :][:_HEAD_ROWS]
        if any(fields) and not any(fields[index] for index in header.outer_columns if index < len(fields))
    ]
    usual_width = Counter(map(len, head)).most_common(1)[0][0] if head else 0
    if separator == " " and usual_width == len(header.names) + 1:
        text = text.edited(lambda block: _SPACE_IN_DATE.sub("_", block))
    if header.row > 0 and lines[header.row - 1].rstrip(" ,") == "[Data]" and usual_width == len(header.names) + 1:
        header = replace(header, names=[*header.names, ""])  # some Novonix versions leave the last column unnamed
    body = _Body(text, separator, header, min(usual_width, len(header.names)), notes)
    return Table(header.names, body.read, "line", lines[: max(header.row, 0)], head, header.time_zone)


def _head_lines(text: Text) -> list[str]:
    lines = text.head.split("\n", MOST_PREAMBLE_ROWS + _HEAD_ROWS)
    if len(lines) > MOST_PREAMBLE_ROWS + _HEAD_ROWS:
        return lines[:-1]
    if not text.complete:
        check_line_length(len(lines[-1]))
    return lines if text.complete else lines[:-1] or [""]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split(None, MOST_COLUMNS)
    if '"' in line and len(line) < csv.field_size_limit():
        return [text.strip() for text in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [text.strip() for text in line.split(separator, MOST_COLUMNS)]


@dataclass
class _Fields:
    """Rows of any length, laid end to end."""

    values: pa.Array
    starts: Ints
    widths: Ints
    lines: Ints

    def column(self, index: int) -> pa.Array:
        positions = pa.array(self.starts + index, mask=self.widths <= index)
        return pc.utf8_trim_whitespace(self.values.take(positions)).fill_null("")

    def filled_from(self, index: int) -> Bools:
        """Which rows have anything at or past a position."""
        if not (self.widths > index).any():
            return np.zeros(len(self.lines), bool)
        filled = np.append(0, np.cumsum(np.asarray(pc.binary_length(pc.utf8_trim_whitespace(self.values))) > 0))
        ends = self.starts + self.widths
        return np.asarray(filled[ends] > filled[np.minimum(self.starts + index, ends)])


@dataclass
class _Body:
    text: Text
    separator: str
    header: Header
    usual_width: int
    notes: Notes

    def read(self, indexes: Sequence[int]) -> Iterator[Rows]:
        line, unfinished = 1, ""
        for block, following in pairwise(chain(self.text.blocks(), [""])):
            if (skip := self.header.first_data_row + 1 - line) > 0:
                parts = block.split("\n", skip)
                line, block = line + len(parts) - 1, parts[-1] if len(parts) > skip else ""
            if not unfinished and not block.strip():
                line += block.count("\n")
                continue
            block = unfinished + block
            fields, unfinished = self._fields(block, line)
            line += block.count("\n") - unfinished.count("\n")
            if len(unfinished) > LONGEST_LINE:
                break
            if not len(fields.lines):
                continue
            keep = fields.widths > 1
            if not keep.all():
                keep |= np.asarray(pc.not_equal(fields.column(0), ""))
            for index in self.header.outer_columns:
                keep &= np.asarray(pc.equal(fields.column(index), ""))
            if self.header.is_outermost:
                keep &= np.asarray(pc.not_equal(fields.column(0), ""))
            if not following and self._ends_cut_short(block, fields):
                self.notes.add(f"the last line ({fields.lines[-1]}) is cut short and was left out")
                keep[-1] = False
            columns = {index: fields.column(index) for index in indexes}
            # The row of a cycle may run on with its first step.
            overfull = None if self.header.is_outermost else fields.filled_from(len(self.header.names))
            yield Rows(columns, fields.lines, overfull).filter(keep)
        if unfinished:
            raise BadInput(f"line {line} opens a quotation mark that is never closed")

    def _ends_cut_short(self, block: str, fields: _Fields) -> bool:
        """A record that is still being written may stop in the middle of a number."""
        last_line = block.removesuffix("\n").rpartition("\n")[2]
        short = len(fields.widths) > 0 and fields.widths[-1] < self.usual_width
        return bool(short and self.header.merit.kind > 1 and re.search(r"\d", last_line))

    def _fields(self, block: str, first_line: int) -> tuple[_Fields, str]:
        """The block's rows, and the lines at its end that a quoted line break leaves unfinished."""
        lines = pc.split_pattern(pa.array([block.removesuffix("\n")]), "\n").flatten()
        check_line_length(pc.max(pc.utf8_length(lines)).as_py())
        if self.separator == " ":
            rows = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, self.separator)
        values, numbers = rows.flatten(), first_line + np.arange(len(lines))
        if quotes := block.count('"'):
            # Quotes around whole fields, the usual kind, can be dropped without a slow row-by-row parse.
            if 2 * pc.sum(pc.match_substring_regex(values, r'^ *"[^"]*" *$')).as_py() != quotes:
                return self._quoted_fields(lines.to_pylist(), first_line)
            values = pc.replace_substring(values, '"', "")
        offsets = np.asarray(rows.offsets, np.int64)
        return _Fields(values, offsets[:-1], np.diff(offsets), numbers), ""

    def _quoted_fields(self, lines: list[str], first_line: int) -> tuple[_Fields, str]:
        ended = [line + "\n" for line in lines]
        reader = csv.reader([*ended, _END_OF_BLOCK], delimiter=self.separator, skipinitialspace=True)
        values: list[str] = []
        widths, starts, done = [], [], 0
        try:
            for row in reader:
                if reader.line_num > len(lines):
                    break
                if reader.line_num - done > 1 and self._swallows_rows(row):
                    raise csv.Error
                values += row
                widths.append(len(row))
                starts.append(first_line + done)
                done = reader.line_num
        except csv.Error:
            raise BadInput(f"line {first_line + done} opens a quotation mark that is never closed") from None
        counts = np.array(widths, np.int64)
        fields = _Fields(pa.array(values, pa.string()), np.cumsum(counts) - counts, counts, np.array(starts, np.int64))
        return fields, "".join(ended[done:])

    def _swallows_rows(self, row: list[str]) -> bool:
        """Whether a quoted field holds what look like whole rows: two stray quotes, not a comment on two lines."""
        inner = [line for text in row for line in text.split("\n")[1:-1]]
        return any(line.count(self.separator) + 1 >= self.usual_width and re.search(r"\d", line) for line in inner)
