"""From a path to a Recording."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from kneecast.errors import BadInput
from kneecast.readers.columns import formats
from kneecast.readers.columns.devices import SIGNALS
from kneecast.readers.columns.layouts import signal_layout
from kneecast.readers.columns.names import is_tag
from kneecast.readers.columns.roles import Columns, Kind, find
from kneecast.readers.columns.vocabulary import squash
from kneecast.readers.containers import Source, Table, open_table
from kneecast.readers.containers.companions import with_cells_in_packs, with_units_beside
from kneecast.readers.containers.header import lists_steps
from kneecast.readers.containers.long import widened
from kneecast.readers.containers.parquet import is_dataset
from kneecast.readers.containers.wide import lengthened
from kneecast.readers.notes import NotData, Notes, shown
from kneecast.readers.options import ReadOptions
from kneecast.readers.recording import Recording
from kneecast.readers.records import matlab
from kneecast.readers.records.capacity import read_capacity
from kneecast.readers.records.cells import read_cells
from kneecast.readers.records.logs import is_cycle_summary, is_log
from kneecast.readers.records.scan import Scan
from kneecast.readers.records.telemetry import read_telemetry

DESCRIBES_CELLS = re.compile(r"(cells|manifest|metadata)(\.\w+){1,2}", re.IGNORECASE)
"""The names of files that are read as tables of cells even if all they add is labels."""


def read_file(
    path: Path | str, options: ReadOptions | None = None, on_progress: Callable[[float], None] = lambda share: None
) -> Recording:
    """Read a file, or a partitioned Parquet folder, to its end. Use the result as a context manager.

    Raises BadInput, naming the cause and the option that settles it, if the file is damaged or ambiguous.
    """
    path, options, notes = Path(path), options or ReadOptions(), Notes()
    if not path.exists():
        raise BadInput("there is no such file")
    if not path.is_file() and not (path.is_dir() and is_dataset(path)):
        raise BadInput("this is a folder, not a file" if path.is_dir() else "this is not a regular file")
    source = Source(path, on_progress)
    recording = Recording("table", "telemetry", notes)
    try:
        # Absurd values overflow harmlessly: what is not finite in the end is left out, and reported.
        with np.errstate(over="ignore", invalid="ignore"):
            if matlab.is_matlab(source):
                matlab.read_batch(source, recording)
            else:
                _read_table(open_table(source, options, notes), path, options, recording)
    except BaseException:
        recording.close()
        raise
    return recording


def _read_table(table: Table, path: Path, options: ReadOptions, recording: Recording) -> None:
    if table.time_zone and not options.time_zone:
        recording.notes.add(f"dates are read in the zone {table.time_zone}, which the header names")
        options = replace(options, time_zone=table.time_zone)
    table, options = _reshaped(table, options, recording.notes)
    columns = Columns(table.names, options)
    recording.format, recording.kind = formats.recognise(table.names, table.preamble), _kind(table, columns, path)
    table = with_cells_in_packs(with_units_beside(table, columns), columns, options, recording.notes)
    scan = Scan(table, columns, recording.format, options, recording.notes)
    if recording.kind == "telemetry" and is_cycle_summary(scan):
        recording.kind = "capacity"
    elif recording.kind == "capacity" and is_log(scan):
        if not columns.could_be_telemetry:
            raise BadInput(columns.complaint_of_log())
        recording.kind = "telemetry"
    if recording.kind == "telemetry":
        read_telemetry(scan, path, recording)
    elif recording.kind == "capacity":
        read_capacity(scan, path, recording)
    else:
        read_cells(scan, recording)
    scan.describe(recording)


def _reshaped(table: Table, options: ReadOptions, notes: Notes) -> tuple[Table, ReadOptions]:
    """The table with a column for each quantity, and the options that remain to be applied to it."""
    if options.wide:
        return lengthened(table, options), options
    layout = signal_layout(table.names, options)
    is_said_to_be_long = bool(options.columns.keys() & {"signal", "value"})
    if layout is None or (Columns(table.names, options).kind and not is_said_to_be_long):
        return table, options
    notes.add(f"each row holds one signal, with its value in column {shown(table.names[layout.value])}")
    # The columns move, so those that were given by position are given by name from here on.
    remaining = {role: name for role, name in options.columns.items() if role not in ("signal", "value")}
    positions = {role: find(table.names, name) for role, name in remaining.items() if role not in (*SIGNALS, "state")}
    kept = {role: position for role, position in positions.items() if position is not None}
    remaining |= {role: table.names[position] for role, position in kept.items()}
    tags = [index for index, name in enumerate(table.names) if is_tag(name)]
    return widened(table, layout, [*kept.values(), *tags]), replace(options, columns=remaining)


def _kind(table: Table, columns: Columns, path: Path) -> Kind:
    if DESCRIBES_CELLS.fullmatch(path.name) and columns.has("cell_id") and columns.kind != "telemetry":
        return (
            "cells"
            if columns.kind != "capacity" or columns.has("nominal_capacity", "nominal_energy", "file")
            else "capacity"
        )
    if lists_steps(columns, table.head):
        raise NotData(
            "it has one row for each step, like a plan or a summary; export the records or the cycles instead. "
            "If its rows are measurements after all, give --column step=none"
        )
    if not columns.kind and not columns.absent and "schedulefilename" in map(squash, table.names):
        raise NotData("it describes an Arbin test, whose measurements are in another file")
    if columns.kind:
        return columns.kind
    is_a_table = sum(map(bool, table.names)) > 1 and (
        table.row_word != "line" or any(len(row) > 1 for row in table.head)
    )
    has_measurements = columns.has("current", "discharge_current", "voltage", "capacity", "soh")
    if is_a_table and not (columns.absent or columns.rival_currents or has_measurements):
        raise NotData(columns.complaint())
    raise BadInput(columns.complaint())
