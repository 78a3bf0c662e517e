"""The MATLAB v7.3 batch files of Severson et al. (2019) and Attia et al. (2020).

The layout, the exclusions and the continued cells are those of the authors' loading code. A file holds a struct array
`batch`. Each element has `cycles`, with `t` in minutes since the cycle began, `I` in multiples of 1.1 A, `V` and `T`,
and a `summary` with each cycle's `QDischarge`.
"""

import re
from typing import Any

import numpy as np

from kneecast.arrays import Floats
from kneecast.errors import BadInput
from kneecast.history import make_readings
from kneecast.readers.containers import Source
from kneecast.readers.notes import listed
from kneecast.readers.recording import Recording, as_records, as_samples
from kneecast.telemetry.samples import COLUMNS, SOC, Samples

NOMINAL_CAPACITY_AH = 1.1
BATCHES = {"2017-05-12": "b1", "2017-06-30": "b2", "2018-04-12": "b3", "2019-01-24": "b4"}
CLOSED_LOOP_BATCHES = ("2018-08-28", "2018-09-02", "2018-09-06", "2018-09-10")
"""The rounds of Attia's search for a charging protocol, which stopped each cell long before its end of life."""
EXCLUDED = {
    "they never reached end of life": ("b1c8", "b1c10", "b1c12", "b1c13", "b1c22"),
    "their channels were faulty or noisy, or they stopped early": ("b3c2", "b3c23", "b3c32", "b3c37", "b3c42", "b3c43"),
}
CONTINUED = {"b2c7": "b1c0", "b2c8": "b1c1", "b2c9": "b1c2", "b2c15": "b1c3", "b2c16": "b1c4"}
"""Cells of the first batch that went on under another number in the second."""
_LONGEST_CYCLE = 5_000_000


def is_matlab(source: Source) -> bool:
    return source.path.is_file() and source.start().startswith((b"MATLAB ", b"\x89HDF"))


def read_batch(source: Source, recording: Recording) -> None:
    if source.start().startswith(b"MATLAB 5"):
        raise BadInput("of MATLAB files, only the v7.3 batch files of Severson and Attia are read; save it as CSV")
    try:
        import h5py
    except ImportError:
        raise BadInput("reading MATLAB files needs h5py: pip install 'kneecast[matlab]'") from None
    recording.format = "matr"
    try:
        with h5py.File(source.path, "r") as file:
            _read_cells(file, source, recording)
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        if isinstance(error, BadInput):
            raise
        raise BadInput(f"this is not a whole batch file of Severson or Attia ({str(error)[:200]})") from None
    if not recording.rows:
        raise BadInput("the batch holds no samples")


def _read_cells(file: Any, source: Source, recording: Recording) -> None:
    batch, notes = file["batch"], recording.notes
    dated = re.search(
        r"\d{4}-\d\d-\d\d", (_text(file["batch_date"]) if "batch_date" in file else "") + source.path.name
    )
    date = dated[0] if dated else source.path.stem
    prefix = BATCHES.get(date, f"{date}-")
    if date in CLOSED_LOOP_BATCHES:
        notes.add(
            "this is a round of Attia's search for a protocol: its cells stop after about 100 cycles, so they show no "
            f"knee or end of life. The batches with whole lives are those of {', '.join(BATCHES)}"
        )
    elif date not in BATCHES:
        notes.add("this is not one of the published batches, so no cell is left out or joined")
    references = list(zip(*(batch[name][()].ravel() for name in ("cycles", "summary")), strict=True))
    names = [f"{prefix}c{number}" for number in range(len(references))]
    left_out = {name for reason, cells in EXCLUDED.items() for name in cells}
    for reason, cells in EXCLUDED.items():
        if found := [name for name in cells if name in names]:
            notes.add(f"left out {listed(found)}, as the authors do: {reason}")
    for number, (name, (cycles, summary)) in enumerate(zip(names, references, strict=True)):
        source.on_progress(number / len(names))
        if name in left_out:
            continue
        cell_id, labels = CONTINUED.get(name, name), {"batch": date}
        if "policy_readable" in batch:
            labels["policy"] = _text(file[batch["policy_readable"][()].ravel()[number]])
        if name in CONTINUED:
            recording.continues[cell_id], labels = "the batch of 2017-05-12", {}
            notes.add("five cells continue those of the batch of 2017-05-12, and are joined to them")
        recording.cells[cell_id] = {"nominal_capacity_ah": NOMINAL_CAPACITY_AH, "labels": labels}
        _read_cell(file, file[cycles], _numbers(file[summary]["QDischarge"]), cell_id, recording)
    notes.add("the file gives no time between cycles, so each is placed right after the one before")


def _read_cell(file: Any, cycles: Any, capacities: Floats, cell_id: str, recording: Recording) -> None:
    clock_s, ends_s = 0.0, np.full(len(capacities), np.nan)
    fields = {name: cycles[name][()].ravel() for name in ("t", "I", "V", "T", "Qd") if name in cycles}
    scale = None
    for cycle in range(len(fields["t"])):
        minutes, current, voltage, celsius = (_numbers(file[fields[name][cycle]]) for name in ("t", "I", "V", "T"))
        if len(minutes) < 2 or not len(minutes) == len(current) == len(voltage):
            continue
        if scale is None and "Qd" in fields:
            scale = _current_scale(minutes, current, _numbers(file[fields["Qd"][cycle]]))
        time_s, current_a = clock_s + (minutes - minutes[0]) * 60, current * (scale or NOMINAL_CAPACITY_AH)
        temperature_c = np.where(celsius != 0, celsius, np.nan) if len(celsius) == len(minutes) else None
        samples = as_records(Samples.of(time_s, current_a, voltage, temperature_c), len(recording.cells) - 1)
        recording.rows += len(samples)
        usable = as_samples(samples).usable() & (samples["time_s"] >= clock_s)
        recording.notes.count("left out samples with an impossible time or value", int((~usable).sum()))
        if not len(samples := samples[usable]):
            continue
        recording.samples.append(samples)
        for name in COLUMNS[:SOC]:
            recording.extent(name).add(samples[name])
        ends_s[cycle : cycle + 1] = clock_s = float(samples["time_s"].max())
        clock_s += 0.001
    measured = ~np.isnan(ends_s) & (capacities > 0) & (capacities < 10 * NOMINAL_CAPACITY_AH)
    recording.readings[cell_id] = make_readings(ends_s[measured], capacities[measured])


def _current_scale(minutes: Floats, current: Floats, discharged_ah: Floats) -> float | None:
    """Whether `I` is in C-rate or in amperes, by the cycle's own count of charge."""
    integral = float(np.sum(np.maximum(-current[1:], 0) * np.diff(minutes)) / 60)
    if not (integral > 0.1 and len(discharged_ah)):
        return None
    ratio = float(discharged_ah.max()) / integral
    return next((scale for scale in (NOMINAL_CAPACITY_AH, 1.0) if abs(ratio / scale - 1) < 0.04), None)


def _numbers(dataset: Any) -> Floats:
    # MATLAB stores an empty array as its shape, with this attribute.
    if dataset.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if dataset.size > _LONGEST_CYCLE:
        raise BadInput(f"an array holds {dataset.size:,} values; the limit is {_LONGEST_CYCLE:,}")
    return np.asarray(dataset[()], np.float64).ravel()


def _text(dataset: Any) -> str:
    return "".join(chr(int(code)) for code in _numbers(dataset)[:200] if 32 <= code < 0xD800)
