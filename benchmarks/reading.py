"""How importing scales: the CPU time and peak memory of `kneecast import` at 1 and 10 million rows of telemetry,
and at 300,000 and 3 million capacity readings.

Run it alone with `python -m benchmarks.reading`. The samples are made up: cycling at 1 Hz, with noise.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

SMALL_ROWS, LARGE_ROWS = 1_000_000, 10_000_000
SMALL_READINGS, LARGE_READINGS = 300_000, 3_000_000
_READINGS_A_CELL = 1000
_PART_ROWS = 250_000
_CYCLE_S = 7200


def _part(first_row: int) -> pa.Table:
    time_s = np.arange(first_row, first_row + _PART_ROWS, dtype=float)
    phase, noise = time_s % _CYCLE_S / _CYCLE_S, np.random.default_rng(first_row).normal(0, 0.001, (3, _PART_ROWS))
    current_a = np.where(phase < 0.5, 1.0, -1.0)
    columns = {
        "Test_Time(s)": time_s,
        "Cycle_Index": time_s // _CYCLE_S,
        "Current(A)": current_a + noise[0],
        "Voltage(V)": 4.1 - 2 * np.abs(phase - 0.5) + 0.05 * current_a + noise[1],
        "Temperature(C)": 25 + 100 * noise[2],
    }
    return pa.table({name: values.round(5) for name, values in columns.items()})


def _write(path: Path, rows: int) -> None:
    writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with writer(path, _part(0).schema) as file:
        for first_row in range(0, rows, _PART_ROWS):
            file.write_table(_part(first_row))


def _write_capacities(path: Path, readings: int) -> None:
    """Daily readings of a fleet, day after day, so that each cell's are spread over the whole file."""
    day, cell = np.divmod(np.arange(readings), readings // _READINGS_A_CELL)
    capacity_ah = 100 - day / 50 + np.random.default_rng(0).normal(0, 0.1, readings)
    table = pa.table({"cell_id": cell, "time_s": 1.6e9 + day * 86_400, "capacity_ah": capacity_ah.round(3)})
    pyarrow.csv.write_csv(table, path)


def _import(path: Path) -> tuple[float, float]:
    """CPU seconds and peak megabytes of a whole process, start-up included."""
    # A child's peak memory starts from its parent's, so a small process stands between.
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    command = [sys.executable, "-m", "kneecast_services", "import", str(path), "--store", f"{path}.db"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", watcher, *command], env=environment)
    cpu_s, peak = map(float, printed.split())
    return cpu_s, peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure_capacities() -> dict[str, float]:
    runs = []
    for readings in (SMALL_READINGS, LARGE_READINGS):
        with tempfile.TemporaryDirectory() as folder:
            _write_capacities(path := Path(folder) / "capacity.csv", readings)
            runs.append(_import(path))
    (small_s, small_mb), (large_s, large_mb) = runs
    return {
        "import_capacities_time_3m_vs_300k": large_s / small_s,
        "import_capacities_memory_3m_vs_300k": large_mb / small_mb,
        "import_capacities_3m_cpu_s": large_s,
        "import_capacities_3m_peak_mb": large_mb,
    }


def measure() -> dict[str, float]:
    figures = measure_capacities()
    for kind in ("csv", "parquet"):
        runs = []
        for rows in (SMALL_ROWS, LARGE_ROWS):
            with tempfile.TemporaryDirectory() as folder:
                _write(path := Path(folder) / f"cell.{kind}", rows)
                runs.append(_import(path))
        (small_s, small_mb), (large_s, large_mb) = runs
        figures |= {
            f"import_{kind}_time_10m_vs_1m": large_s / small_s,
            f"import_{kind}_memory_10m_vs_1m": large_mb / small_mb,
            f"import_{kind}_10m_cpu_s": large_s,
            f"import_{kind}_10m_peak_mb": large_mb,
        }
    return figures


if __name__ == "__main__":
    print(json.dumps({name: round(value, 2) for name, value in measure().items()}, indent=2))
