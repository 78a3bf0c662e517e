"""A table that describes cells. With a `file` column it is a manifest, which also says whose each file is."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import ValidationError

from kneecast.arrays import Floats
from kneecast.errors import BadInput, explain
from kneecast.messages import Cell
from kneecast.readers.clocks.timing import Wall
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import as_text, is_missing
from kneecast.readers.columns.vocabulary import squash
from kneecast.readers.containers import Rows
from kneecast.readers.notes import shown
from kneecast.readers.recording import Recording
from kneecast.readers.records.cell_index import RATINGS, clean_id, note_alike, rating_factor
from kneecast.readers.records.scan import Scan

FILE_SETTINGS = {"start": "start", "sign": "sign", "timezone": "time_zone", "dateorder": "date_order", "sheet": "sheet"}
"""A manifest's columns that say how to read each file."""
_FIELDS = RATINGS | {"started_at": "started_at_s", "retired_at": "retired_at_s"}


def read_cells(scan: Scan, recording: Recording) -> None:
    texts = {column.index: role for role in ("cell_id", "pack_id", "cohort", "file") if (column := scan.choose(role))}
    numeric = {column: _parser(scan, column) for role in _FIELDS if (column := scan.choose(role))}
    labels = {}
    for index, name in enumerate(scan.table.names):
        if name and index not in texts and all(column.index != index for column in numeric):
            if "file" in texts.values() and squash(name) in FILE_SETTINGS:
                texts[index] = FILE_SETTINGS[squash(name)]
            else:
                labels[index] = name
            scan.use(Column(index, name, texts.get(index, "labels")))
    for rows in scan.rows():
        written = {index: as_text(values).to_pylist() for index, values in rows.columns.items()}
        numbers = {column: parse(rows) for column, parse in numeric.items()}
        missing = {column: is_missing(rows.columns[column.index]) for column in numeric}
        for row in range(len(rows)):
            record: dict[str, Any] = {role: written[index][row] for index, role in texts.items() if written[index][row]}
            if _is_aside(scan, [values[row] for values in written.values()]):
                continue
            try:
                if rows.overfull is not None and rows.overfull[row]:
                    raise BadInput("it has more fields than the header")
                for column, values in numbers.items():
                    if not np.isnan(values[row]):
                        record[_FIELDS[column.role]] = float(values[row])
                    elif not missing[column][row]:
                        raise BadInput(f"cannot read {shown(written[column.index][row])} in {shown(column.name)}")
                if stated := {name: written[index][row] for index, name in labels.items() if written[index][row]}:
                    record["labels"] = stated
                _add(recording, record)
            except BadInput as error:
                if not scan.options.skip_bad_rows:
                    raise BadInput(
                        f"{scan.table.place(rows, row)}: {error}; mend it, or give --skip-bad-rows"
                    ) from None
                scan.notes.count("left out rows that cannot be read", 1, scan.table.place(rows, row))
    if not recording.rows:
        raise BadInput("the table has column names but no rows")
    note_alike(scan.notes, recording.cells)
    note_alike(scan.notes, {facts["cohort"] for facts in recording.cells.values() if "cohort" in facts})


def _is_aside(scan: Scan, fields: list[str]) -> bool:
    filled = [text for text in fields if text.strip("-")]
    return (
        not filled or (len(filled) == 1 and filled[0].startswith(("# ", "```"))) or set(filled) <= {*scan.table.names}
    )


def _parser(scan: Scan, column: Column) -> Callable[[Rows], Floats]:
    wall = Wall.of(scan, column) if column.role not in RATINGS else None
    if wall is None:
        factor = rating_factor(column)
        if column.role == "nominal_capacity" and not column.unit and scan.has_values(column):
            scan.notes.add(f"column {shown(column.name)} states no unit and is read in Ah")
        return lambda rows: scan.numbers(column, rows) / (1 / factor)
    if not wall.settle_order(continuous=False):
        raise BadInput(wall.question)
    return lambda rows: wall.parse(rows, np.arange(len(rows)))


def _add(recording: Recording, record: dict[str, Any]) -> None:
    for name in record.keys() & {"cell_id", "pack_id", "cohort"}:
        record[name] = clean_id(record[name])
    if "cell_id" not in record and "pack_id" not in record:
        raise BadInput("it names no cell")
    if "cell_id" not in record and "file" not in record:
        record["cell_id"] = record["pack_id"]  # the importer tells a pack of cells from one that is a single unit
    facts = {name: value for name, value in record.items() if name in Cell.model_fields and name != "cell_id"}
    try:
        Cell.model_validate({"cell_id": "-", **facts})
    except ValidationError as error:
        raise BadInput(explain(error)) from None
    if "cell_id" in record:
        known = recording.cells.setdefault(record["cell_id"], {})
        if clash := [name for name in facts if name != "labels" and known.get(name, facts[name]) != facts[name]]:
            raise BadInput(f"an earlier row gives cell {shown(record['cell_id'])} another {clash[0]}")
        known.update(overlay(known, facts))
    if "file" in record:
        recording.files.append(record)
    recording.rows += 1


def overlay(*records: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Cell` from several sources. The later wins, label by label."""
    merged = {name: value for record in records for name, value in record.items()}
    if "labels" in merged:
        merged["labels"] = {name: text for record in records for name, text in record.get("labels", {}).items()}
    return merged
