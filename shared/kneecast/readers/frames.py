"""A file as pandas tables, for notebooks."""

from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kneecast.errors import BadInput
from kneecast.history import SOURCES, make_readings
from kneecast.readers.files import read_file
from kneecast.readers.options import ReadOptions
from kneecast.readers.recording import Recording, as_samples, sample_record
from kneecast.readers.summary import absolute_readings, check_scale, make_cell, measure_of
from kneecast.telemetry.positions import module_of
from kneecast.telemetry.samples import COLDEST, COLUMNS, MIN_CELL, VOLTAGE


@dataclass(frozen=True)
class Frames:
    """What a file holds, in the tables that `histories_from_frames` takes. A table that it lacks has no rows."""

    capacity: pd.DataFrame
    """The capacities that the file states: `cell_id`, `time_s`, `capacity_ah` or `energy_kwh`, and `source`."""
    telemetry: pd.DataFrame
    """`cell_id`, `time_s`, `current_a` (charge positive), `voltage_v`, `temperature_c` and `soc_percent`.

    Where a pack has them, also its extremes: `min_cell_voltage_v`, `max_temperature_c` and so on.
    """
    cells: pd.DataFrame
    """One row for each cell, with whatever the file says of it."""
    warnings: list[str]
    """Every guess and correction."""


def read(
    path: str | PathLike[str],
    *,
    nominal_capacity_ah: float | None = None,
    nominal_energy_kwh: float | None = None,
    **options: Any,
) -> Frames:
    """Read any file that `kneecast import` reads, in the same way. All of it is held in memory.

    Args:
        path: A file, or a partitioned Parquet folder.
        nominal_capacity_ah: The nominal capacity of its cells, which turns states of health into ampere-hours.
        nominal_energy_kwh: The nominal energy of each whole pack, of which its tests in kWh are shares.
        **options: Any of `cell_id`, `columns`, `units`, `sign`, `discharge_code`, `time_zone`, `date_order`,
            `decimal`, `encoding`, `sheet`, `hours_per_cycle`, `wide` and `skip_bad_rows`. They mean what the
            command-line options of the same names do. `columns` and `units` are dictionaries by role.

    Raises:
        BadInput: The file is damaged or ambiguous. The message names the cause, and the option that settles it.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := Path(folder) / "A7.csv").write_text("Time (h);I_meas;Voltage\\n0;500;3,6\\n1;500;3,9\\n")
    ...     frames = read(path, columns={"current": "I_meas"}, units={"current": "mA"})
    >>> frames.telemetry[["cell_id", "time_s", "current_a", "voltage_v"]].values.tolist()
    [['A7', 0.0, 0.5, 3.6], ['A7', 3600.0, 0.5, 3.9]]
    """
    known = [field.name for field in fields(ReadOptions)]
    if unknown := sorted(options.keys() - known):
        raise BadInput(f"there is no option {unknown[0]!r}; choose from {', '.join(known)}")
    with read_file(Path(path), ReadOptions(**options)) as recording:
        assumed = {"nominal_capacity_ah": 1.0} if recording.is_health_table and not nominal_energy_kwh else {}
        ratings = {"nominal_capacity_ah": nominal_capacity_ah, "nominal_energy_kwh": nominal_energy_kwh}
        given = {name: value for name, value in ratings.items() if value is not None}
        records, fleet = [], []
        for cell_id, stated in recording.cells.items():
            cell = make_cell(cell_id, assumed | stated | given)
            check_scale(recording, cell)
            if assumed and "nominal_capacity_ah" not in stated | given:
                recording.notes.add(
                    "its values are states of health, so cells without a nominal capacity are given 1 Ah"
                )
            if (module := module_of(recording.position_of.get(cell_id, ""))) is not None:
                cell = cell.model_copy(update={"module": module})
            records.append(cell.labels | cell.model_dump(exclude={"labels"}, exclude_unset=True))
            fleet.append(cell)
        measure = measure_of(recording, fleet)
        readings = [
            absolute_readings(recording, cell) if measure == "capacity_ah" else recording.readings_of(cell.cell_id)
            for cell in fleet
        ]
        joined = np.concatenate([make_readings(), *readings])
        capacity = pd.DataFrame(
            {
                "cell_id": np.repeat(np.array(list(recording.cells), object), list(map(len, readings))),
                "time_s": joined["time_s"],
                measure: joined["capacity_ah"] * (100 if measure == "soh_percent" else 1),
                "source": np.array(SOURCES, object)[joined["source"]],
            }
        )
        cells = pd.DataFrame(records) if records else pd.DataFrame({"cell_id": []})
        return Frames(capacity, _telemetry(recording), cells, recording.warnings)


def _telemetry(recording: Recording) -> pd.DataFrame:
    """The samples, cell after cell. Extremes get columns only if the file has them and they are not the cells' own."""
    records = np.concatenate([np.empty(0, sample_record(len(recording.positions))), *recording.samples])
    records, cell_ids = records.take(np.argsort(records["cell_index"], kind="stable")), list(recording.cells)
    samples, cell_indexes = as_samples(records), records["cell_index"]
    table, extremes = samples.table, COLUMNS[MIN_CELL:]
    if recording.is_pack_log:
        columns = [recording.positions.index(recording.position_of[cell_id]) for cell_id in cell_ids]
        voltages_v, rows = samples.cell_voltages_v, []
        for first_cell, column in zip(recording.first_cells().tolist(), columns, strict=True):
            of_pack = np.arange(*np.searchsorted(cell_indexes, [first_cell, first_cell + 1]))
            rows.append(of_pack[~np.isnan(voltages_v[of_pack, column])])
        cell_indexes, chosen = np.repeat(np.arange(len(rows)), list(map(len, rows))), np.concatenate(rows)
        table, extremes = table[chosen], COLUMNS[COLDEST:]
        table[:, VOLTAGE] = voltages_v[chosen, np.array(columns)[cell_indexes]]
    measured = {
        name: values
        for name, values in zip(COLUMNS, table.T, strict=True)
        if name in COLUMNS[:MIN_CELL] or (name in extremes and not np.isnan(values).all())
    }
    return pd.DataFrame({"cell_id": np.array(cell_ids, object)[cell_indexes], **measured})
