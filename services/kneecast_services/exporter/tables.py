"""The store's contents as tables, made a cell at a time and written as Parquet or CSV."""

import csv
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kneecast.errors import NotEnoughData
from kneecast.features import STREAMS, Meter, all_features, feature_values, paper_ranges
from kneecast.history import SOURCES, CellHistory
from kneecast.windows import WINDOW_S, Window
from kneecast.windows.window import histogram
from kneecast_services.exporter.spreadsheet import spreadsheet_safe
from kneecast_services.settings import Settings
from kneecast_services.store.forecasts import StoredForecast

FORMAT_VERSION = "1"
_BATCH_ROWS = 20_000
_STREAMS = {"current_{}_a": STREAMS["I"], "voltage_{}_v": STREAMS["V"], "temperature_{}_c": STREAMS["T"]}
_STATISTICS = ("min", "mean", "max")
_TEXT, _NUMBER, _FLAG = pa.string(), pa.float64(), pa.bool_()
_CELL = [("cell_id", _TEXT), ("cohort", _TEXT), ("simulated", _FLAG)]
_EVENT = [("state", _TEXT), ("time_s", _NUMBER), ("lower_s", _NUMBER), ("upper_s", _NUMBER), ("observed", _FLAG)]
_KNEE = [*_EVENT, ("method", _TEXT), ("horizon_s", _NUMBER), ("probability_within_horizon", _NUMBER)]
_FORECAST = [
    *_CELL,
    *[(name, _TEXT) for name in ("model_version", "status", "reason")],
    *[(name, _NUMBER) for name in ("as_of_s", "soh", "interval_level", "fade_rank")],
]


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
    """A row for each cell and 12 hours. Means are weighted by time; all statistics are as fine as the stored bins."""
    statistics = [name.format(statistic) for name in _STREAMS for statistic in _STATISTICS]
    columns = _numbers("start_s", "end_s", "covered_s", "charged_ah", "discharged_ah", *statistics)
    rows = ((*_cell(history), *_window_row(window)) for history in histories for window in history.windows)
    return Export([*_CELL, *columns], rows)


def _window_row(window: Window) -> list[float | None]:
    start_s = float(window.index * WINDOW_S)
    row: list[float | None] = [start_s, start_s + WINDOW_S, window.covered_s, window.charged_ah, window.discharged_ah]
    seconds = histogram([window])
    for stream in _STREAMS.values():
        weights = seconds[stream.axis.span]
        values, weights = stream.values[weights > 0], weights[weights > 0]
        summary = (values[0], np.average(values, weights=weights), values[-1]) if len(values) else (None,) * 3
        row += [None if value is None else float(f"{value:.5g}") for value in summary]
    return row


def features(cohort: Iterable[CellHistory], histories: Iterable[CellHistory]) -> Export:
    """The paper's features for each cell and 12 hours, with bounds from the whole `cohort`."""
    ranges = paper_ranges(sum((histogram(history.windows) for history in cohort), histogram([])))
    if not ranges:
        raise NotEnoughData("features are made from telemetry that varies, and these cells have none")
    meter, every = Meter(tuple(ranges)), all_features(len(ranges))
    legend = {feature.label(ranges): feature.description(ranges) for feature in every}

    def rows() -> Iterator[Sequence[Any]]:
        for history in histories:
            if not len(usage := meter.count(history.windows, history.start_s)):
                continue
            shares = meter.shares(usage.ms.astype(float))
            changes = np.diff(shares, axis=0, prepend=np.nan)
            changes[1:][np.diff(usage.steps) > 1] = np.nan
            table = np.column_stack(
                [
                    history.start_s + usage.starts_s,
                    history.start_s + usage.ends_s,
                    feature_values(every, usage.ends_s, shares, changes),
                ]
            )
            for row in table.tolist():
                yield (*_cell(history), *(None if math.isnan(value) else value for value in row))

    return Export([*_CELL, *_numbers("start_s", "end_s", *legend)], rows(), legend)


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


def forecasts(outlooks: Iterable[StoredForecast]) -> Export:
    """Each cell's stored forecast, riskiest first."""
    events = [(event, *part) for event, parts in (("knee", _KNEE), ("eol", _EVENT)) for part in parts]
    rows = (
        (
            *(getattr(forecast, name) for name, _ in _FORECAST),
            *(getattr(getattr(forecast, event), part) for event, part, _ in events),
            alert_state,
            pack_id,
            retired,
        )
        for forecast, alert_state, pack_id, retired in outlooks
    )
    columns = [*_FORECAST, *((f"{event}_{part}", kind) for event, part, kind in events)]
    return Export([*columns, ("alert_state", _TEXT), ("pack_id", _TEXT), ("retired", _FLAG)], rows)


def write_csv(export: Export, file: TextIO) -> int:
    """Returns how many rows were written."""
    writer, count = csv.writer(file, lineterminator="\n"), 0
    writer.writerow(name for name, _ in export.columns)
    for row in export.rows:
        writer.writerow(map(spreadsheet_safe, row))
        count += 1
    return count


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
