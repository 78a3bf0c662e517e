"""The store's contents as tables, made a cell at a time and written as Parquet or CSV."""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kneecast.errors import NotEnoughData
from kneecast.history import SOURCES, CellHistory
from kneecast.model.tables import FeatureTable
from kneecast.paper.features import STREAMS
from kneecast.spans import last_index
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.window import histogram
from kneecast_services.exporter.csv_text import csv_pieces
from kneecast_services.exporter.forecasts import COLUMNS, forecast_rows
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.forecasting.forecasts import StoredForecast

FORMAT_VERSION = "1"
_BATCH_ROWS = 20_000
_STREAMS = {"current_{}_a": STREAMS["I"], "voltage_{}_v": STREAMS["V"], "temperature_{}_c": STREAMS["T"]}
_STATISTICS = ("min", "mean", "max")
_TEXT, _NUMBER, _FLAG = pa.string(), pa.float64(), pa.bool_()
_CELL = [("cell_id", _TEXT), ("cohort", _TEXT), ("simulated", _FLAG)]


@dataclass
class Export:
    columns: list[tuple[str, pa.DataType]]
    rows: Iterator[Sequence[Any]]
    legend: dict[str, str] | None = None
    """What the columns mean, where their names cannot say."""


def _cell(history: CellHistory) -> tuple[str, str, bool]:
    return history.cell.cell_id, history.cell.cohort, history.cell.simulated


def _numbers(*names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, _NUMBER) for name in names]


def windows(histories: Iterable[CellHistory]) -> Export:
    """A row for each window or span. Means are weighted by time; all statistics are as fine as the stored bins."""
    statistics = [name.format(statistic) for name in _STREAMS for statistic in _STATISTICS]
    columns = _numbers("start_s", "end_s", "covered_s", "charged_ah", "discharged_ah", *statistics)
    rows = ((*_cell(history), *_window_row(window)) for history in histories for window in history.windows)
    return Export([*_CELL, *columns], rows)


def _window_row(window: Window) -> list[float | None]:
    start_s, end_s = float(window.index * WINDOW_S), float((last_index(window) + 1) * WINDOW_S)
    row: list[float | None] = [start_s, end_s, window.covered_s, window.charged_ah, window.discharged_ah]
    seconds = histogram([window])
    for stream in _STREAMS.values():
        weights = seconds[stream.axis.span]
        values, weights = stream.values[weights > 0], weights[weights > 0]
        summary = (values[0], np.average(values, weights=weights), values[-1]) if len(values) else (None,) * 3
        row += [None if value is None else float(f"{value:.5g}") for value in summary]
    return row


def features(cohort: Iterable[CellHistory], histories: Iterable[CellHistory]) -> Export:
    """The paper's features for each cell and 12 hours, with bounds from the whole `cohort`."""
    table = FeatureTable.bounded_by(cohort)
    if not table.meter.ranges:
        raise NotEnoughData("features are made from telemetry that varies, and these cells have none")

    def rows() -> Iterator[Sequence[Any]]:
        for history in histories:
            ends_s, values = table.of(history)
            for end_s, row in zip((history.start_s + ends_s).tolist(), values.tolist(), strict=True):
                yield (*_cell(history), end_s - WINDOW_S, end_s, *(None if math.isnan(one) else one for one in row))

    return Export([*_CELL, *_numbers("start_s", "end_s", *table.legend)], rows(), table.legend)


def capacities(histories: Iterable[CellHistory], settings: Settings) -> Export:
    """The reported readings, and those derived from full discharges where none is near. None is scaled."""
    rows = (
        (*_cell(history), time_s, capacity_ah, history.cell.nominal_capacity_ah, SOURCES[source])
        for history in histories
        for time_s, capacity_ah, source in history.best_readings(
            settings.for_cohort(history.cell.cohort), as_measured=True
        ).tolist()
    )
    return Export([*_CELL, *_numbers("time_s", "capacity_ah", "nominal_capacity_ah"), ("source", _TEXT)], rows)


def forecasts(stored: Iterable[StoredForecast]) -> Export:
    """Each cell's stored forecast, riskiest first."""
    kinds = {str: _TEXT, float: _NUMBER, bool: _FLAG}
    columns = [(name, kinds[column.kind]) for name, column in COLUMNS.items()]
    return Export(columns, forecast_rows(stored))


def cells(store: Store, cell_ids: Sequence[str]) -> Export:
    """Each cell's record as it is in force. Its labels are a JSON object."""
    figures = ("nominal_capacity_ah", "started_at_s", "retired_at_s", "cycle_s")

    def rows() -> Iterator[Sequence[Any]]:
        for some in chunks(cell_ids):
            with store.database.reading() as connection:
                found = read_cells(connection, some)
            for cell in (found[cell_id].without_stand_in_nominal() for cell_id in some if cell_id in found):
                labels = json.dumps(cell.labels, ensure_ascii=False, sort_keys=True) if cell.labels else None
                numbers = (getattr(cell, name) for name in figures)
                yield (
                    cell.cell_id,
                    cell.cohort,
                    cell.simulated,
                    cell.pack_id,
                    *numbers,
                    labels,
                    cell.nominal_energy_kwh,
                )

    return Export(
        [*_CELL, ("pack_id", _TEXT), *_numbers(*figures), ("labels", _TEXT), *_numbers("nominal_energy_kwh")], rows()
    )


def write_csv(export: Export, file: TextIO) -> int:
    """Returns how many rows were written."""
    numbers = itertools.count()
    counted = (row for row, _ in zip(export.rows, numbers, strict=False))
    file.writelines(csv_pieces([name for name, _ in export.columns], counted))
    return next(numbers)


def write_parquet(export: Export, path: Path) -> int:
    """Returns how many rows were written."""
    legend = export.legend or {}
    fields = [
        pa.field(name, kind, metadata={"meaning": legend[name]} if name in legend else None)
        for name, kind in export.columns
    ]
    schema, count = pa.schema(fields, {"kneecast_export_version": FORMAT_VERSION}), 0
    with pq.ParquetWriter(path, schema) as writer:
        while batch := list(itertools.islice(export.rows, _BATCH_ROWS)):
            writer.write_table(pa.table(list(map(list, zip(*batch, strict=True))), schema=schema))
            count += len(batch)
    return count
