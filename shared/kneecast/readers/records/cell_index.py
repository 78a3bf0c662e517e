"""Which cell each row belongs to, and what the rows say about their cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kneecast.arrays import Bools, Ints
from kneecast.errors import BadInput
from kneecast.messages.inputs import check_id
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import as_text
from kneecast.readers.columns.vocabulary import DOUBTFUL_ID_RANK, squash
from kneecast.readers.containers import Rows
from kneecast.readers.notes import Notes, listed, shown
from kneecast.readers.records.scan import Scan

MOST_CELLS = 1_000_000
RATINGS = {"nominal_capacity": "nominal_capacity_ah", "nominal_energy": "nominal_energy_kwh"}
"""The field of `Cell` for each of these roles."""

_ENDINGS = re.compile(
    r"(_timeseries(_data)?|_cycle_data|_wb_\d+|_statisticbycycle| \[stats\])?(\.bdf)?"
    r"(\.(csv|tsv|txt|dat|mpt|xls[xmb]?|jsonl?|ndjson|ndax?|parquet|pq|log))?"
    r"(\.(gz|bz2|xz|zip))?$",
    re.IGNORECASE,
)
_NAME_OF_A_TABLE = re.compile("capacit|check|health|soh|reading")
_BDF_NAME = re.compile(r"^(.+?__.+?)__\d{8}(?:_\d{3}|(?:_\d{3})?__.+)$")
"""The Battery Data Format names a file by its institution, cell and date, and then numbers or describes the test."""


def name_of(path: Path) -> str:
    """The cell that a file's name suggests.

    >>> name_of(Path("a7.bdf.csv.gz")), name_of(Path("SNL_1C_a_timeseries.csv")), name_of(Path("cell_4.034"))
    ('a7', 'SNL_1C_a', 'cell_4.034')
    >>> name_of(Path("Lab__A0001__20240101_002.bdf.csv"))
    'Lab__A0001'
    >>> name_of(Path("DLR__Cell__20221125__POCV__25degC__Basytec.bdf.csv"))
    'DLR__Cell'
    """
    name = path.absolute().name.encode(errors="surrogateescape").decode(errors="replace")
    return unicodedata.normalize("NFC", _BDF_NAME.sub(r"\1", _ENDINGS.sub("", name, count=1)) or name)


def clean_id(text: str) -> str:
    """An id without what spreadsheets and editors add to it. Raises BadInput if it cannot name a cell."""
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()
    text = re.sub(r"^'(?=[=+@-])", "", re.sub(r"^(\d+)\.0$", r"\1", text))
    try:
        return check_id(text)
    except ValueError as error:
        raise BadInput(f"{shown(text)} cannot be an id: {error}") from None


def rating_factor(column: Column) -> float:
    """What turns a column of a record into its field's unit. Wh and kWh are too easily confused to be guessed."""
    if column.role == "nominal_energy" and not column.unit:
        raise BadInput(f"column {shown(column.name)} states no unit; give --unit nominal_energy=kWh, or =Wh")
    return column.stated_factor() or 1


class CellIndex:
    """Gives each cell an index, in the order in which the cells appear, and gathers their records."""

    def __init__(self, scan: Scan, path: Path, *, packs: bool = False) -> None:
        self._scan = scan
        self.records: dict[str, dict[str, Any]] = {}
        self._numbers: dict[str, int] = {}
        self.column = (scan.choose("pack_id") if packs else None) or scan.choose("cell_id")
        self._doubtful = self.column is not None and self.column.rank == DOUBTFUL_ID_RANK
        if self.column and not self._names_cells(self.column):
            scan.drop(self.column)
            self.column = None
        if self.column is None and (pack := scan.columns.best("pack_id")) and _is_about_packs(scan, pack, path):
            scan.notes.add(f"no column names cells, so each row is about the whole pack in column {shown(pack.name)}")
            self.column, self._doubtful = scan.use(pack), False
        self.named_by_file = self.column is None and scan.options.cell_id is None
        self._only = scan.options.cell_id or name_of(path)
        roles = (*RATINGS, "cohort") if packs else (*RATINGS, "cohort", "pack_id")
        self._facts = [column for role in roles if (column := scan.choose(role))]

    def _names_cells(self, column: Column) -> bool:
        scan = self._scan
        if self._doubtful:  # an `id` may just number the rows
            distinct = len(as_text(scan.sample.columns[column.index]).unique())
            return scan.has_values(column) and not scan.options.cell_id and distinct <= len(scan.sample) / 2
        return scan.has_values(column) or not (column.rank or scan.options.cell_id)

    def assign(self, rows: Rows) -> tuple[Ints, Bools]:
        """Each row's cell index, and whether it has one."""
        if self.column is None:
            names, codes = [self._only], np.zeros(len(rows), np.int64)
        else:
            encoded = as_text(rows.columns[self.column.index]).dictionary_encode()
            names, codes = encoded.dictionary.to_pylist(), np.asarray(encoded.indices, np.int64)
        if not len(rows):
            return codes, codes > 0
        first_rows = np.unique(codes, return_index=True)[1].tolist()
        cell_indexes = np.array([self._number(name, rows, row) for name, row in zip(names, first_rows, strict=True)])[
            codes
        ]
        if self._facts:
            self._note_facts(rows, cell_indexes)
        return cell_indexes, cell_indexes >= 0

    def _number(self, name: str, rows: Rows, row: int) -> int:
        if name not in self._numbers:
            try:
                cell_id = clean_id(name)
            except BadInput as error:
                if self.column is None:
                    raise BadInput(f"{error}; give another with --cell-id") from None
                place = self._scan.table.place(rows, row)
                if self._scan.options.skip_bad_rows:
                    self._scan.notes.add(f"left out rows whose id is {shown(name)}")
                    return -1
                raise BadInput(f"{place}: {error}; mend it, or give --skip-bad-rows") from None
            if name.strip() == f"{cell_id}.0":
                self._scan.notes.add("whole-number ids lose the .0 that spreadsheets add, so 7.0 is cell 7")
            if cell_id not in self.records:
                self._numbers[cell_id], self.records[cell_id] = len(self.records), {}
            self._numbers[name] = self._numbers[cell_id]
            if len(self.records) > MOST_CELLS:
                raise BadInput(f"the file names over {MOST_CELLS:,} cells, which is the limit")
        return self._numbers[name]

    def _note_facts(self, rows: Rows, cell_indexes: Ints) -> None:
        records = list(self.records.values())
        for column in self._facts:
            if column.role in RATINGS:
                values = pa.array(self._scan.numbers(column, rows) * rating_factor(column))
                stated = np.flatnonzero((np.asarray(values) > 0) & (cell_indexes >= 0))
            else:
                values = as_text(rows.columns[column.index])
                stated = np.flatnonzero(np.asarray(pc.not_equal(values, "")) & (cell_indexes >= 0))
            first = stated[np.unique(cell_indexes[stated], return_index=True)[1]]
            for cell_index, value in zip(cell_indexes[first].tolist(), values.take(first).to_pylist(), strict=True):
                if column.role in RATINGS:
                    records[cell_index].setdefault(RATINGS[column.role], value)
                else:
                    records[cell_index].setdefault(column.role, clean_id(value))

    def finish(self) -> dict[str, dict[str, Any]]:
        """The cells, under the id that the user gave if there is one."""
        given = self._scan.options.cell_id
        if given and self.column:
            if len(self.records) > 1:
                raise BadInput(
                    f"--cell-id names one cell, but column {shown(self.column.name)} holds "
                    f"{listed(list(self.records), 4)}; "
                    "leave it out, or add --column cell_id=none if the rows are all one cell's"
                )
            return {clean_id(given): facts for facts in self.records.values()}
        if self.column and self._doubtful:
            return self._qualified(self.column)
        note_alike(self._scan.notes, self.records)
        return self.records

    def _qualified(self, column: Column) -> dict[str, dict[str, Any]]:
        """Another file's channel 1 may hold another cell, so bare numbers are joined to the file's name."""
        self.named_by_file = all(cell_id.isdigit() for cell_id in self.records)
        if len(self.records) > 1 or not self.named_by_file:
            self._scan.notes.add(f"column {shown(column.name)} names the cells; if not, give --column cell_id=none")
        if not self.named_by_file:
            return self.records
        several = len(self.records) > 1
        return {clean_id(self._only + f"-{number}" * several): facts for number, facts in self.records.items()}


def _is_about_packs(scan: Scan, pack: Column, path: Path) -> bool:
    """Whether a table without cell ids describes its packs, rather than the cell that the file is named after."""
    if scan.options.cell_id or not scan.has_values(pack):
        return False
    pack_ids: set[str] = set()
    for rows in scan.read([pack.index]):
        pack_ids.update(squash(text) for text in as_text(rows.columns[pack.index]).unique().to_pylist() if text)
        if len(pack_ids) > 1:
            return True
    name = squash(name_of(path))
    is_named_like_a_cell = re.search(r"\d|cell", name) and not _NAME_OF_A_TABLE.search(name)
    return not is_named_like_a_cell or name in pack_ids


def note_alike(notes: Notes, ids: Collection[str]) -> None:
    """Point out ids that differ only as typing or a spreadsheet might make them: `A7`, `a7`; `007`, `7`."""
    loose = {text: unicodedata.normalize("NFKC", text).casefold().rstrip(".").lstrip("0") for text in ids}
    counts = Counter(loose.values())
    if alike := sorted(text for text in ids if counts[loose[text]] > 1):
        notes.add(f"these names look alike but are kept apart: {listed(alike)}")
