"""A simulated fleet as the three files of a fleet folder."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kneecast.errors import BadInput
from kneecast.simulation.cell import SimulatedCell

_TELEMETRY = ("time_s", "current_a", "voltage_v", "temperature_c")
_CAPACITY = ("time_s", "capacity_ah")


def write_folder(fleet: Iterable[SimulatedCell], folder: Path) -> None:
    """Write each cell's whole life, one cell at a time. Raises BadInput rather than replace a fleet's files."""
    telemetry_path, capacity_path, cells_path = paths = [
        folder / name for name in ("telemetry.parquet", "capacity.parquet", "cells.csv")
    ]
    if taken := [path for path in paths if path.exists()]:
        raise BadInput(f"{taken[0]} already exists; choose an empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    records = []
    with _writer(telemetry_path, _TELEMETRY) as telemetry, _writer(capacity_path, _CAPACITY) as capacity:
        for simulated in fleet:
            cell, samples, readings = simulated.cell, simulated.samples(), simulated.readings()
            for writer, columns in (
                (telemetry, [getattr(samples, name) for name in _TELEMETRY]),
                (capacity, [readings[name] for name in _CAPACITY]),
            ):
                writer.write_table(pa.table([pa.repeat(cell.cell_id, len(columns[0])), *columns], schema=writer.schema))
            records.append(cell.model_dump(exclude={"labels"}, exclude_none=True) | cell.labels)
    pd.DataFrame(records).to_csv(cells_path, index=False)


def _writer(path: Path, numbers: tuple[str, ...]) -> pq.ParquetWriter:
    return pq.ParquetWriter(path, pa.schema([("cell_id", pa.string()), *((name, pa.float64()) for name in numbers)]))
