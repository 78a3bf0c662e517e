"""From a pack's rows to the samples of its cells. Streams and files both come through here, so they agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.telemetry.ragged import stable_order
from kneecast.telemetry.samples import TEMPERATURE_RANGE_C, Samples

SERIES_WITHIN = 0.02
"""Cells are in series if their currents agree to this share, which allows for a sensor on each."""


def pack_cell_ids(pack_id: str, names: Sequence[int | str], digits: int | None = None) -> list[str]:
    """The ids of a pack's cells, from their numbers or names. Numbers get `digits`, or as many as the highest needs.

    >>> pack_cell_ids("bus", [1, 2]), pack_cell_ids("bus", [7, 108, "spare"])
    (['bus-01', 'bus-02'], ['bus-007', 'bus-108', 'bus-spare'])
    """
    digits = digits or max([2, *(len(str(name)) for name in names if isinstance(name, int))])
    return [f"{pack_id}-{name:0{digits}}" if isinstance(name, int) else f"{pack_id}-{name}" for name in names]


def pack_samples(
    time_s: Floats,
    current_a: Floats,
    cell_voltages_v: Floats,
    temperatures_c: Floats | None = None,
    soc_percent: Floats | None = None,
) -> tuple[Ints, Samples]:
    """The samples of a pack's cells, cell after cell, and for each sample the column of its cell.

    `cell_voltages_v` has a row for each time and a column for each cell; where it is NaN the cell has no sample.
    `temperatures_c` is one column, or a column for each probe. If there are as many probes as cells each cell gets its
    own, and otherwise all get the mean of those that work. Screen the voltages first, as a false one would pass for
    the pack's lowest.

    >>> voltages = np.array([[3.5, 3.6, 3.9], [3.5, np.nan, 3.7]])
    >>> cells, samples = pack_samples(np.array([0.0, 10.0]), np.array([2.0, 2.0]), voltages)
    >>> cells.tolist(), samples.pack_median_v.tolist()
    ([0, 0, 1, 2, 2], [3.6, 3.6, 3.6, 3.6, 3.6])
    """
    _, cells, samples = pack_samples_by_time(time_s, current_a, cell_voltages_v, temperatures_c, soc_percent)
    order = stable_order(cells)
    return cells[order], samples[order]


def pack_samples_by_time(
    time_s: Floats,
    current_a: Floats,
    cell_voltages_v: Floats,
    temperatures_c: Floats | None = None,
    soc_percent: Floats | None = None,
) -> tuple[Ints, Ints, Samples]:
    """The same samples as `pack_samples` gives, but row after row, and the row and the column of each."""
    times, cell_count = cell_voltages_v.shape

    def for_each_cell(values: Floats | None) -> Floats:
        return np.full(times * cell_count, np.nan) if values is None else np.repeat(values, cell_count)

    if temperatures_c is not None and temperatures_c.shape == cell_voltages_v.shape:
        temperature_c = temperatures_c.ravel()
    else:
        temperature_c = for_each_cell(None if temperatures_c is None else mean_temperature(temperatures_c))
    median_v, lowest_v = median_and_lowest(cell_voltages_v)
    samples = Samples(
        for_each_cell(time_s),
        for_each_cell(current_a),
        cell_voltages_v.ravel(),
        temperature_c,
        for_each_cell(soc_percent),
        for_each_cell(median_v),
        for_each_cell(lowest_v),
    )
    rows, cells = np.repeat(np.arange(times), cell_count), np.tile(np.arange(cell_count), times)
    missing = np.isnan(samples.voltage_v)
    if not missing.any():
        return rows, cells, samples
    reporting = np.flatnonzero(~missing)
    return rows[reporting], cells[reporting], samples[reporting]


def with_pack_voltages(cells: Sequence[Samples]) -> Sequence[Samples]:
    """The samples of each of a pack's cells, with the pack's voltages filled in at the times that cells share.

    Cells that carry different currents, as on a cycler's tray, are not in series, and are not compared at those times.
    """
    if len(cells) < 2:
        return cells
    times_s = np.unique(np.concatenate([samples.time_s for samples in cells]))
    rows = [np.searchsorted(times_s, samples.time_s) for samples in cells]
    cell_voltages_v, currents_a = np.full((2, len(times_s), len(cells)), np.nan)
    for column, (samples, own_rows) in enumerate(zip(cells, rows, strict=True)):
        cell_voltages_v[own_rows, column] = samples.voltage_v
        currents_a[own_rows, column] = samples.current_a
    highest_a, lowest_a = np.fmax.reduce(currents_a, axis=1), np.fmin.reduce(currents_a, axis=1)
    cell_voltages_v[highest_a - lowest_a > SERIES_WITHIN * np.maximum(highest_a, -lowest_a)] = np.nan
    median_v, lowest_v = median_and_lowest(cell_voltages_v)
    return [
        replace(samples, pack_median_v=median_v[own_rows], pack_lowest_v=lowest_v[own_rows])
        for samples, own_rows in zip(cells, rows, strict=True)
    ]


def median_and_lowest(cell_voltages_v: Floats) -> tuple[Floats, Floats]:
    """The median and the lowest of each row, without its NaNs. Both are NaN where fewer than two cells report."""
    if not cell_voltages_v.shape[1]:
        return np.full(len(cell_voltages_v), np.nan), np.full(len(cell_voltages_v), np.nan)
    ascending = np.sort(cell_voltages_v, axis=1)  # NaNs come last
    reporting = np.count_nonzero(~np.isnan(ascending), axis=1)
    rows = np.arange(len(ascending))
    median_v = (ascending[rows, (reporting - 1) // 2] + ascending[rows, reporting // 2]) / 2
    return np.where(reporting > 1, median_v, np.nan), np.where(reporting > 1, ascending[:, 0], np.nan)


def mean_temperature(temperatures_c: Floats) -> Floats:
    """The mean of each row's working probes, or NaN. It does not depend on the order of the probes."""
    if temperatures_c.ndim == 1:
        return temperatures_c
    working = (temperatures_c >= TEMPERATURE_RANGE_C[0]) & (temperatures_c <= TEMPERATURE_RANGE_C[1])
    # Whole microkelvins add exactly.
    total = np.rint(np.where(working, temperatures_c, 0) * 1e6).sum(axis=1)
    with np.errstate(invalid="ignore"):
        mean_c: Floats = total / working.sum(axis=1) / 1e6
    return mean_c
