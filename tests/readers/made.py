"""A made-up cell, and ways to write and read it."""

import numpy as np
import pandas as pd

from kneecast import read
from kneecast.readers import ReadOptions, read_file, summarise

START = pd.Timestamp("2024-03-21 08:00:00")
STEP_S = 60
FIGURES = ("rows", "duration_s", "current_min_a", "current_max_a", "voltage_min_v", "voltage_max_v")


def cycling(cycles=2, seed=0):
    """A 1 Ah cell, sampled each minute: an hour's charge, a rest, an hour's discharge, a rest."""
    steps = [(1.0, 3.3, 4.2, 60), (0.0, 4.15, 4.14, 5), (-1.0, 4.05, 3.0, 60), (0.0, 3.1, 3.2, 5)]
    table = pd.concat(
        pd.DataFrame(
            {
                "current_a": current,
                "voltage_v": np.linspace(first_v, last_v, rows),
                "cycle": cycle + 1,
                "step": step + 1,
                "step_s": np.arange(rows) * STEP_S + STEP_S,
            }
        )
        for cycle in range(cycles)
        for step, (current, first_v, last_v, rows) in enumerate(steps)
    ).reset_index(drop=True)
    table["voltage_v"] = (table["voltage_v"] + np.random.default_rng(seed).normal(0, 0.002, len(table))).round(4)
    table["time_s"] = table.index * STEP_S
    table["temperature_c"] = 25.5 + table.index % 7
    table["date"] = START + pd.to_timedelta(table["time_s"], "s")
    return table


def clean(table):
    return table[["time_s", "current_a", "voltage_v", "temperature_c"]]


def state(table, charge="C", discharge="D", rest="R"):
    return np.select([table["current_a"] > 0, table["current_a"] < 0], [charge, discharge], rest)


def clock(seconds, pattern="{total_h:02}:{m:02}:{s:02}"):
    return [
        pattern.format(d=s // 86400, h=s // 3600 % 24, total_h=s // 3600, m=s // 60 % 60, s=s % 60) for s in seconds
    ]


def as_text(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n", **options)


def write(folder, content, name="cell.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(content, str | bytes):
        content = as_text(content)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def inspect(path, **options):
    with read_file(path, ReadOptions(**options)) as recording:
        return summarise(recording)


def samples_of(path, **options):
    """All the samples in order of time, each with its cell."""
    return read(path, **options).telemetry.sort_values("time_s", kind="stable", ignore_index=True)


def assert_reads_as(path, table, temperature=True, **options):
    """The file gives the table's samples, wherever its clock begins."""
    found = samples_of(path, **options)
    assert len(found) == len(table)
    np.testing.assert_allclose(
        found["time_s"] - found["time_s"][0], table["time_s"] - table["time_s"].iloc[0], atol=0.01
    )
    for name in ["current_a", "voltage_v"] + ["temperature_c"] * temperature:
        np.testing.assert_allclose(found[name], table[name], rtol=1e-6, err_msg=name)


def warned(summary, words):
    return any(words in warning for warning in summary["warnings"])
