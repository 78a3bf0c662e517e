"""A pack's coarse trace: the mean of each quantity, and each cell's deviation, in every five-minute slot with data."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats
from kneecast.telemetry.positions import Positions, in_order
from kneecast.telemetry.samples import Deviations, in_volts
from kneecast.telemetry.slots import QUANTITIES, QUANTITY_COUNT, SLOT_S, Slots, means_of, moved
from kneecast.telemetry.tally import WINDOW_S
from kneecast.telemetry.window import Window

__all__ = ["SLOT_S", "Trace", "read_trace"]


@dataclass(frozen=True)
class Trace:
    """Equal-length columns with one row for each slot, in order of time. A mean is NaN where it was not measured."""

    start_s: Floats
    """When the slot starts, on the log's clock."""
    covered_s: Floats
    """How much of the slot has data. The slot's net charge is this times `current_a`."""
    current_a: Floats
    voltage_v: Floats
    """In a pack that reports its cells, that of the median cell."""
    temperature_c: Floats
    soc_percent: Floats
    min_cell_voltage_v: Floats
    max_cell_voltage_v: Floats
    min_temperature_c: Floats
    max_temperature_c: Floats
    cells: Positions
    deviations: Deviations

    def __len__(self) -> int:
        return len(self.start_s)

    @cached_property
    def deviation_v(self) -> Floats:
        """Each cell's voltage less the median, with a column for each of `cells`."""
        return in_volts(self.deviations)


def read_trace(windows: Iterable[Window]) -> Trace:
    """The trace that one log's `windows` hold. Windows stored in format 1 have none, and add no rows.

    >>> from kneecast.telemetry import Samples, make_windows
    >>> trace = read_trace(make_windows(Samples.of([0, 300, 400], [1, 3, 3], [3.5, 3.5, 3.5])))
    >>> trace.start_s.tolist(), trace.covered_s.tolist(), trace.current_a.tolist()
    ([0.0, 300.0], [300.0, 100.0], [2.0, 3.0])
    """
    unpacked = [(window.index * WINDOW_S, Slots.from_bytes(window.trace)) for window in windows if window.trace]
    cells = tuple(sorted(set().union(*{slots.cells for _, slots in unpacked}), key=in_order))
    start_s, covered_s = [np.empty(0)], [np.empty(0)]
    means, deviations = [np.empty((0, QUANTITY_COUNT))], [np.empty((0, len(cells)), np.int16)]
    for origin_s, (own_cells, whole, partial) in unpacked:
        start_s.append(origin_s + whole["slot"] * float(SLOT_S))
        covered_s.append(np.full(len(whole), float(SLOT_S)))
        means.append(whole["means"])
        deviations.append(moved(whole["deviations"], own_cells, cells))
        if len(partial):
            start_s.append(origin_s + partial[:, 0] * float(SLOT_S))
            covered_s.append(partial[:, 1] / 1000)
            of_quantities, of_cells = means_of(partial)
            means.append(of_quantities)
            deviations.append(moved(of_cells, own_cells, cells))
    order = np.argsort(np.concatenate(start_s), kind="stable")
    columns = dict(zip(QUANTITIES, np.concatenate(means)[order].T.copy(), strict=True))
    times_s = np.concatenate(start_s)[order], np.concatenate(covered_s)[order]
    return Trace(*times_s, **columns, cells=cells, deviations=np.concatenate(deviations)[order])
