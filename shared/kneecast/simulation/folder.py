"""A simulated fleet as a folder that `kneecast import` reads."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kneecast.arrays import Floats
from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.simulation.cell import SimulatedCell
from kneecast.simulation.field import PackLog, SimulatedPack

_TELEMETRY = ("time_s", "current_a", "voltage_v", "temperature_c")
_CAPACITY = ("time_s", "capacity_ah")


def write_folder(fleet: Iterable[SimulatedCell], folder: Path) -> None:
    """Write each cell's whole life, one cell at a time. Raises BadInput rather than replace a fleet's files."""
    telemetry_path, capacity_path, cells_path = _new_paths(folder, "telemetry.parquet", "capacity.parquet", "cells.csv")
    records = []
    with _writer(telemetry_path, _TELEMETRY) as telemetry, _writer(capacity_path, _CAPACITY) as capacity:
        for simulated in fleet:
            cell, samples, readings = simulated.cell, simulated.samples(), simulated.readings()
            _append(telemetry, cell, [getattr(samples, name) for name in _TELEMETRY])
            _append(capacity, cell, [readings[name] for name in _CAPACITY])
            records.append(cell)
    _write_cells(records, cells_path)


def write_pack_folder(fleet: Iterable[SimulatedPack], folder: Path) -> None:
    """Write a log for each pack until the present, its check-ups and its cells. Raises BadInput rather than replace."""
    names = "packs", "capacity.parquet", "pack_tests.csv", "cells.csv"
    logs_path, capacity_path, tests_path, cells_path = _new_paths(folder, *names)
    logs_path.mkdir()
    records, checkups, tests = [], [], []
    for pack in fleet:
        records += pack.records(pack.present_s)
        for cell, readings in zip(pack.cells, pack.readings(), strict=True):
            checkups += [(cell.cell_id, *reading) for reading in readings[list(_CAPACITY)].tolist()]
        tests += [(pack.pack_id, *test) for test in pack.pack_tests()[list(_CAPACITY)].tolist()]
        _write_log(pack, logs_path)
    if checkups:
        pd.DataFrame(checkups, columns=["cell_id", *_CAPACITY]).to_parquet(capacity_path)
    if tests:
        pd.DataFrame(tests, columns=["pack_id", *_CAPACITY]).to_csv(tests_path, index=False)
    _write_cells(records, cells_path)


def _write_log(pack: SimulatedPack, folder: Path) -> None:
    """Write a file that is named by the pack's id, a part at a time, unless the pack has logged nothing."""
    if Path(pack.pack_id).name != pack.pack_id:
        raise BadInput(f"the pack id {pack.pack_id!r} cannot name a file; choose another id prefix")
    tables = map(_as_table, pack.log_in_parts())
    if (first := next(tables, None)) is not None:
        with pq.ParquetWriter(folder / f"{pack.pack_id}.parquet", first.schema) as writer:
            for table in chain([first], tables):
                writer.write_table(table)


def _as_table(log: PackLog) -> pa.Table:
    columns = {name: getattr(log, name) for name in ("time_s", "current_a", "temperature_c", "soc_percent")}
    columns |= {f"cell_{number}_voltage_v": own for number, own in enumerate(log.cell_voltage_v.T, start=1)}
    return pa.table(columns)


def _new_paths(folder: Path, *names: str) -> list[Path]:
    paths = [folder / name for name in names]
    if taken := [path for path in paths if path.exists()]:
        raise BadInput(f"{taken[0]} already exists; choose an empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    return paths


def _append(writer: pq.ParquetWriter, cell: Cell, columns: list[Floats]) -> None:
    writer.write_table(pa.table([pa.repeat(cell.cell_id, len(columns[0])), *columns], schema=writer.schema))


def _write_cells(cells: list[Cell], path: Path) -> None:
    rows = [cell.model_dump(exclude={"labels"}, exclude_none=True) | cell.labels for cell in cells]
    pd.DataFrame(rows).to_csv(path, index=False)


def _writer(path: Path, numbers: tuple[str, ...]) -> pq.ParquetWriter:
    return pq.ParquetWriter(path, pa.schema([("cell_id", pa.string()), *((name, pa.float64()) for name in numbers)]))
