"""Spreadsheets: the sheets that hold the table, wherever they are in the workbook."""

import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from kneecast.errors import BadInput
from kneecast.readers.columns.roles import Columns
from kneecast.readers.columns.vocabulary import squash
from kneecast.readers.containers.bytes import FREELY_UNPACKED_BYTES, MOST_EXPANSION, Source
from kneecast.readers.containers.header import Header, find_header
from kneecast.readers.containers.table import (
    Rows,
    Table,
    check_width,
    to_array,
    to_text,
)
from kneecast.readers.notes import Notes, listed, shown
from kneecast.readers.options import ReadOptions

MOST_UNPACKED_BYTES = 1_000_000_000
MOST_SHEET_CELLS = 30_000_000
"""A sheet is held whole, empty cells included, at about 32 bytes a cell."""

_HEAD_ROWS, _CHUNK_ROWS = 1000, 20_000
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_RECORD_NUMBER = re.compile("datapoint|record(id|index|number)|数据序号|记录序号")
_CONTINUED = re.compile(r"(?i)(channel[_-]\d+(?:-\d+)?|detail_\d+_\d+_\d+|record|data|sheet|tabelle)[\d_ ()-]*")


def is_workbook(source: Source) -> bool:
    start = source.start()
    if not start.startswith(b"PK\x03\x04"):
        return start.startswith(_OLD_EXCEL)
    try:
        with zipfile.ZipFile(source.whole(MOST_UNPACKED_BYTES)) as archive:
            return any(name.startswith("xl/") for name in archive.namelist())
    except zipfile.BadZipFile as error:
        raise BadInput(f"the workbook or archive is damaged or cut short ({error})") from None


@dataclass
class _Sheet:
    name: str
    header: Header
    grid: list[list[str]]
    height: int


class _Workbook:
    """Keeps one sheet in memory at a time."""

    def __init__(self, content: Path | io.BytesIO) -> None:
        self._content = content.read_bytes() if isinstance(content, Path) else content.getvalue()
        self._loaded: tuple[str, Any] | None = None
        if not self._content.startswith(_OLD_EXCEL):
            _check_size(self._content)
        self._book = self._guarded(lambda: CalamineWorkbook.from_filelike(io.BytesIO(self._content)))
        self.names: list[str] = self._book.sheet_names

        self.height = 0
        """Of the sheet that was asked for last."""

    def rows(self, name: str) -> Iterator[list[Any]]:
        if self._loaded is None or self._loaded[0] != name:
            self._loaded = None
            self._loaded = name, self._guarded(lambda: self._book.get_sheet_by_name(name, load_merged_cells=False))
        sheet = self._loaded[1]
        check_width(sheet.width)
        self.height = sheet.height
        return iter(sheet.iter_rows() if sheet.height else ())

    @staticmethod
    def _guarded(action: Any) -> Any:
        try:
            return action()
        except CalamineError as error:
            raise BadInput(f"the workbook cannot be read ({error})") from None


def open_workbook(source: Source, options: ReadOptions, notes: Notes) -> Table:
    book = _Workbook(source.whole(MOST_UNPACKED_BYTES))
    if options.sheet is not None and options.sheet not in book.names:
        raise BadInput(f"--sheet: there is no sheet {shown(options.sheet)} among {listed(book.names)}")
    found = []
    for name in book.names if options.sheet is None else [options.sheet]:
        grid = [list(map(to_text, row)) for row in itertools.islice(book.rows(name), _HEAD_ROWS)]
        if header := find_header(grid, options):
            found.append(_Sheet(name, header, grid[: header.first_data_row + 200], book.height))
    if not found:
        raise BadInput("no sheet of the workbook has a row of column names")
    first = max(found, key=lambda sheet: (sheet.header.merit, sheet.height))
    names = first.header.names
    sheets = [sheet for sheet in found if list(filter(None, sheet.header.names)) == list(filter(None, names))]

    # Cyclers continue a long test on further sheets; people keep one sheet for each cell.
    cell_of_sheet = {sheet.name: _cell_in_name(sheet.name) for sheet in sheets}
    one_test = len(set(cell_of_sheet.values())) == 1
    beside = _temperature_sheets(first, found, options) if one_test else []
    temperatures = _Temperatures(book, beside, options) if beside else None
    used = [sheet.name for sheet in sheets + beside]
    if others := [name for name in book.names if name not in used]:
        notes.add(f"read sheet {listed(used)}, not {listed(others)}; --sheet picks another")
    if beside:
        notes.add(f"temperature is taken from sheet {shown(beside[0].name)}, by {shown(names[0])}")
    several = not one_test and not options.cell_id and not Columns(names, options).has("cell_id")
    if several:
        notes.add("each sheet is read as a cell of its own; to join them as one cell, give --cell-id")
    elif len(sheets) > 1:
        notes.add(f"the sheets {listed(list(cell_of_sheet))} are read as one table")

    def read(indexes: Sequence[int]) -> Iterator[Rows]:
        for number, sheet in enumerate(sheets):
            source.on_progress(number / len(sheets))
            sheet_cell = cell_of_sheet[sheet.name]
            sheet_cell = f"{source.path.stem}-{sheet_cell}" if _CONTINUED.fullmatch(sheet_cell) else sheet_cell
            filled = [index for index, name in enumerate(sheet.header.names) if name]
            moved = dict(zip([index for index, name in enumerate(names) if name], filled, strict=True))
            rows = itertools.islice(enumerate(book.rows(sheet.name), 1), sheet.header.first_data_row, None)
            records = (row for row in rows if all(row[1][index] == "" for index in sheet.header.outer_columns))
            if sheet.header.is_outermost:
                records = (row for row in records if row[1][0] != "")
            while chunk := list(itertools.islice(records, _CHUNK_ROWS)):
                columns = {
                    index: to_array([row[moved[index]] if index in moved else "" for _, row in chunk])
                    for index in indexes
                }
                if temperatures:
                    joined = temperatures.at([row[moved[0]] for _, row in chunk])
                    columns |= {index: joined[index - len(names)] for index in indexes if index >= len(names)}
                elif len(names) in columns:
                    columns[len(names)] = pa.repeat(sheet_cell, len(chunk))
                part = f"sheet {shown(sheet.name)}" if len(book.names) > 1 else ""
                yield Rows(columns, np.array([line for line, _ in chunk]), part=part)

    preamble = ["\t".join(row) for row in first.grid[: max(first.header.row, 0)]]
    added = temperatures.names if temperatures else ["cell_id"] * several
    return Table(
        names + added, read, "row", preamble, first.grid[first.header.first_data_row :], first.header.time_zone
    )


def _temperature_sheets(records: _Sheet, sheets: list[_Sheet], options: ReadOptions) -> list[_Sheet]:
    """Neware keeps its thermocouples on sheets of their own, under the numbers of the records."""

    def numbered(sheet: _Sheet) -> bool:
        return bool(_RECORD_NUMBER.fullmatch(squash(sheet.header.names[0])))

    columns = Columns(records.header.names, options)
    if not numbered(records) or columns.kind != "telemetry" or columns.has("temperature"):
        return []
    found = [sheet for sheet in sheets if numbered(sheet) and Columns(sheet.header.names, options).has("temperature")]
    return [sheet for sheet in found if sheet.header.names == found[0].header.names]


class _Temperatures:
    """The thermocouples' readings, by the number of the record. A number that occurs twice has none."""

    def __init__(self, book: _Workbook, sheets: list[_Sheet], options: ReadOptions) -> None:
        columns = Columns(sheets[0].header.names, options).all("temperature")
        self.names = [column.name for column in columns]
        self._readings: dict[str, list[Any]] = {}
        self._none = [""] * len(columns)
        for sheet in sheets:
            for row in itertools.islice(book.rows(sheet.name), sheet.header.first_data_row, None):
                number = to_text(row[0])
                readings = [row[column.index] for column in columns]
                self._readings[number] = self._none if number in self._readings else readings

    def at(self, numbers: list[Any]) -> list[pa.Array]:
        rows = (self._readings.get(to_text(number), self._none) for number in numbers)
        return [to_array(column) for column in zip(*rows, strict=True)]


def _cell_in_name(sheet_name: str) -> str:
    continued = _CONTINUED.fullmatch(sheet_name)
    return continued[1] if continued else sheet_name


def _check_size(content: bytes) -> None:
    """Refuse what would exhaust memory, before the workbook library allocates it."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            limit = min(MOST_UNPACKED_BYTES, max(FREELY_UNPACKED_BYTES, MOST_EXPANSION * len(content)))
            if unpacked > limit:
                raise BadInput(
                    f"the workbook unpacks to {unpacked // 10**6:,} MB; the limit is {limit // 10**6:,} MB. "
                    "Export it as CSV, which has no limit"
                )
            for name in archive.namelist():
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                    with archive.open(name) as sheet:
                        _check_extent(iter(lambda sheet=sheet: sheet.read(1 << 22), b""))  # type: ignore[misc]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise BadInput(f"the workbook is damaged ({error})") from None


def _check_extent(blocks: Iterator[bytes]) -> None:
    width = height = 0
    tail = b""
    for block in blocks:
        # Only cells that hold something count: formatting often runs to the sheet's far edge.
        cells = re.findall(rb' r="([A-Z]{1,3})(\d{1,9})"[^<>/]*><(?:\w+:)?(?:v|is|f)\b', tail + block)
        tail = block[-200:]
        for letters in {letters for letters, _ in cells}:
            width = max(width, sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))))
        height = max([height, *map(int, {row for _, row in cells})])
        check_width(width)
        if width * height > MOST_SHEET_CELLS:
            raise BadInput(f"a sheet spans over {MOST_SHEET_CELLS:,} cells, which is the limit; export it as CSV")
