"""A cell's coarse trace: the mean of each quantity in every five-minute slot that has data."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.telemetry import slots
from kneecast.telemetry.ragged import gather
from kneecast.telemetry.slots import SLOT_S
from kneecast.telemetry.window import WINDOW_S, Window

__all__ = ["SLOT_S", "Trace", "read_trace"]

_SLOTS_PER_WINDOW = WINDOW_S // SLOT_S


@dataclass(frozen=True)
class Trace:
    """Equal-length columns with one row for each slot, in order of time. A mean is NaN where it was not measured."""

    start_s: Floats
    """When the slot starts, on the cell's clock."""
    covered_s: Floats
    """How much of the slot has data. The slot's net charge is this times `current_a`."""
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc_percent: Floats
    pack_median_v: Floats
    pack_lowest_v: Floats

    def __len__(self) -> int:
        return len(self.start_s)


def read_trace(windows: Iterable[Window]) -> Trace:
    """The trace that one cell's `windows` hold. Windows stored in format 1 have none, and add no rows.

    >>> from kneecast.telemetry import Samples, make_windows
    >>> trace = read_trace(make_windows(Samples.of([0, 300, 400], [1, 3, 3], [3.5, 3.5, 3.5])))
    >>> trace.start_s.tolist(), trace.covered_s.tolist(), trace.current_a.tolist()
    ([0.0, 300.0], [300.0, 100.0], [2.0, 3.0])
    """
    traced = sorted((window for window in windows if window.trace), key=lambda window: window.index)
    unpacked = [slots.unpack(window.trace) for window in traced]
    whole, whole_windows = gather([means for means, _ in unpacked], slots.MEAN)
    partial, partial_windows = gather([integrals for _, integrals in unpacked], slots.INTEGRAL)

    means = np.full((len(slots.QUANTITIES), len(traced) * _SLOTS_PER_WINDOW), np.nan)
    means[_places(whole, whole_windows)] = whole["mean"]
    quantities, rows = _places(partial, partial_windows)
    means[quantities, rows] = partial["step_ms"] / (partial["ms"] * slots.STEPS_PER_UNIT)

    # Every sample has a current, so the current's time is the slot's.
    current = slots.QUANTITIES.index("current_a")
    covered_s = np.full(means.shape[1], float(SLOT_S))
    covered_s[rows[quantities == current]] = partial["ms"][quantities == current] / 1000
    with_data = np.flatnonzero(~np.isnan(means[current]))
    window_start_s = np.array([window.index for window in traced], np.float64) * WINDOW_S
    start_s = window_start_s[with_data // _SLOTS_PER_WINDOW] + with_data % _SLOTS_PER_WINDOW * SLOT_S
    columns = {name: column[with_data] for name, column in zip(slots.QUANTITIES, means, strict=True)}
    return Trace(start_s, covered_s[with_data], **columns)


def _places(records: Records, windows: Ints) -> tuple[Ints, Ints]:
    """Each record's quantity, and its row in a table of all the windows' slots."""
    quantities, slot_in_window = np.divmod(records["key"].astype(np.int64), 1 << slots.SLOT_BITS)
    return quantities, windows * _SLOTS_PER_WINDOW + slot_in_window
