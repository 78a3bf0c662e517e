"""One pack's log from import to forecast, against the last release, which treated each cell by itself.

The log is made up: 96 cells, each minute for 200 days. Both sides run the same three commands, start-up included.
"""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

RELEASE = "496792b"
ROOT = Path(__file__).parents[1]
CELLS, DAYS, NOMINAL_AH = 96, 200, 100
_MAIN = "from kneecast_services.cli.app import main; main()"


def write_log(path: Path, days: int) -> None:
    """Two cycles a day with rests between, in whole millivolts. The cells differ in capacity and resistance.

    The pack fades from 96 to 90%, and its SOC shows that, so both sides have a health to estimate and a model to fit.
    """
    random, time_s = np.random.default_rng(0), 60.0 * np.arange(days * 1440)
    hour = time_s / 3600 % 12
    discharging, charging = hour < 5, (hour >= 6) & (hour < 10)
    current_a = discharging * random.normal(-14, 8, len(time_s)) + charging * 17.5
    current_a *= np.linspace(0.96, 0.9, len(time_s))
    soc = np.interp(hour, [0, 5, 6, 10], [0.9, 0.2, 0.2, 0.9])
    own_soc = 0.9 - (0.9 - soc[:, None]) / random.normal(1, 0.01, CELLS)
    voltages_v = np.interp(own_soc, [0, 0.1, 0.3, 0.6, 1], [3.0, 3.45, 3.6, 3.8, 4.2])
    voltages_v += current_a[:, None] * random.normal(1e-3, 5e-5, CELLS) + random.normal(0, 1e-3, voltages_v.shape)
    columns = {
        "time_s": 1.7e9 + time_s,
        "current_a": current_a.round(1),
        "temperature_c": (25 + 5 * np.sin(time_s / 86_400 * 2 * np.pi)).round(),
        "soc_percent": (100 * soc).round(),
    }
    cells = {f"cell_{number}_voltage_v": column for number, column in enumerate(voltages_v.round(3).T, 1)}
    pd.DataFrame(columns | cells).to_parquet(path)


def _cpu_s(source: Path, folder: Path, *arguments: object) -> float:
    """The CPU time of one `kneecast` command from that source, with all of its processes."""
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(str(source / part) for part in ("shared", "services"))}
    variables |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # idle threads would spin, on both sides
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed program is not compiled each time that it starts
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-c", _MAIN, *map(str, arguments)]
    subprocess.run(command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _costs(source: Path, log: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        import_s = _cpu_s(source, folder, "import", log, "--nominal-capacity", NOMINAL_AH)
        forecast_s = _cpu_s(source, folder, "train") + _cpu_s(source, folder, "forecast")
        disk_mb = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6
    return {"import_s": import_s, "train_and_forecast_s": forecast_s, "disk_mb": disk_mb}


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        released, log, short_log = (Path(name) / part for part in ("released", "bus.parquet", "short.parquet"))
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(released)
        write_log(log, DAYS)
        write_log(short_log, 5)
        for source in (released, ROOT):  # so that neither side is timed while it compiles
            _costs(source, short_log)
        theirs, ours = _costs(released, log), _costs(ROOT, log)
    figures = {}
    for key in ours:
        figures[f"pack_{key}"], figures[f"released_pack_{key}"] = ours[key], theirs[key]
        figures[f"pack_{key.rpartition('_')[0]}_vs_released"] = theirs[key] / ours[key]
    return figures


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
