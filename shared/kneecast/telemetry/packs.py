"""From a pack's cell voltages and probes to its samples. Streams and files both come through here, so they agree.

Cells and probes are judged against the others in their row. Nothing is remembered between rows.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kneecast.arrays import Floats
from kneecast.telemetry.samples import (
    COLDEST,
    COLUMNS,
    CURRENT,
    DEVIATION_STEPS_PER_V,
    HIGHEST_CELL_V,
    HOTTEST,
    SOC,
    TEMPERATURE,
    VOLTAGE,
    Samples,
    as_deviations,
    in_volts,
)
from kneecast.telemetry.screening.codes import is_code
from kneecast.telemetry.screening.probes import summarise_probes
from kneecast.telemetry.screening.voltages import HIGHEST_SINGLE_CELL_V, is_voltage_code

LOWEST_SHARE, HIGHEST_SHARE = 0.1, 1.9
"""Shares of the row's median between which a voltage is believed. A failing cell may lie far below its mates."""
SMALLEST_POWER_CODE = 3000
"""As it is written, in watts or kilowatts."""
SERIES_WITHIN = 0.02
"""Cells are in series if their currents agree to this share, which allows for a sensor on each."""
_MOSTLY = 0.9
"""The logs of single cells are one pack's if this share of their samples shows them in series."""


def pack_samples(
    time_s: ArrayLike,
    current_a: ArrayLike,
    cell_voltages_v: ArrayLike,
    temperatures_c: ArrayLike | None = None,
    soc_percent: ArrayLike | None = None,
    **extremes: ArrayLike | None,
) -> Samples:
    """The samples of a pack that reports its cells.

    `cell_voltages_v` has a row for each time and a column for each cell. A voltage that is missing or false leaves that
    cell without a deviation, and the rest of the row is kept. A row with no voltage at all has NaN for its median.
    `temperatures_c` is one column, or a column for each probe. `extremes` may give the hottest and the coldest.

    >>> samples = pack_samples([0], [2], [[3.5, 3.6, 65.535, 3.9]], [[21, 45, -40]])
    >>> samples.voltage_v.tolist(), samples.deviations.tolist(), samples.max_temperature_c.tolist()
    ([3.6], [[-1000, 0, -32768, 3000]], [45.0])
    """
    with np.errstate(over="ignore"):
        steps = np.multiply(cell_voltages_v, DEVIATION_STEPS_PER_V, dtype=np.float64).astype(np.float32)
    np.rint(steps, out=steps)
    lowest, median, highest = _order_of(steps)
    plain = (lowest > 0) & (
        highest <= np.minimum(HIGHEST_SHARE * lowest, HIGHEST_SINGLE_CELL_V * DEVIATION_STEPS_PER_V)
    )
    if len(doubtful := np.flatnonzero(~plain)):
        steps[doubtful] = _less_false_voltages(steps[doubtful])
        lowest[doubtful], median[doubtful], highest[doubtful] = _order_of(steps[doubtful])

    columns = {name: values for name, values in extremes.items() if values is not None}
    if temperatures_c is not None and np.ndim(temperatures_c) > 1:
        temperatures_c, columns = with_probes(np.asarray(temperatures_c, np.float64), columns)
    lowest_v, median_v, highest_v = np.array([lowest, median, highest], np.float64) / DEVIATION_STEPS_PER_V
    columns |= {"min_cell_voltage_v": lowest_v, "max_cell_voltage_v": highest_v}
    table = Samples.of(time_s, current_a, median_v, temperatures_c, soc_percent, **columns).table
    steps -= median[:, None]
    return Samples(table, as_deviations(steps))


def with_probes(probes_c: Floats, extremes: Mapping[str, Any]) -> tuple[Floats, dict[str, Any]]:
    """The mean of each row's probes, and the `extremes` with their hottest and coldest wherever they show those."""
    mean_c, coldest_c, hottest_c = summarise_probes(probes_c)
    columns = dict(extremes)
    for name, of_probes in (("min_temperature_c", coldest_c), ("max_temperature_c", hottest_c)):
        columns[name] = np.where(np.isnan(of_probes), columns.get(name, np.nan), of_probes)
    return mean_c, columns


def _order_of(steps: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The lowest, the median and the highest of each row, without its NaNs."""
    ascending, rows = np.sort(steps, axis=1), np.arange(len(steps))  # NaNs come last
    reporting = np.full(len(steps), steps.shape[1])
    if len(short := np.flatnonzero(np.isnan(ascending[:, -1]))):
        reporting[short] = np.count_nonzero(~np.isnan(ascending[short]), axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        median = np.floor((ascending[rows, (reporting - 1) // 2] + ascending[rows, reporting // 2]) / 2)
    return ascending[:, 0].copy(), median, ascending[rows, reporting - 1]


def _less_false_voltages(steps: NDArray[Any]) -> NDArray[Any]:
    """NaN in place of 0 V, of no-data codes, and of what no cell in series with the others can have."""
    steps = np.where((steps > 0) & (steps < HIGHEST_CELL_V * DEVIATION_STEPS_PER_V), steps, np.nan)
    high = steps > HIGHEST_SINGLE_CELL_V * DEVIATION_STEPS_PER_V
    steps[high] = np.where(is_code(steps[high].astype(np.float64) / DEVIATION_STEPS_PER_V), np.nan, steps[high])
    median = _order_of(steps)[1][:, None]
    return np.where((steps < LOWEST_SHARE * median) | (steps > HIGHEST_SHARE * median), np.nan, steps)


def total_voltage_v(cell_voltages_v: Floats, sent_total_v: ArrayLike, cell_count: ArrayLike | None = None) -> Floats:
    """For each row, the total that was sent if it can be true, or else the sum of its cells.

    A cell that gave no voltage counts as the median. Without a `cell_count`, blanks and zeros at the end are padding.

    >>> total_voltage_v(np.array([[3.5, 65.535, 3.5, 0], [3.5, 3.5, 3.5, 0]]), [np.nan, 10.4]).tolist()
    [10.5, 10.4]
    """
    time_s = np.zeros(len(cell_voltages_v))
    samples = pack_samples(time_s, time_s, cell_voltages_v)
    if cell_count is None:
        padding = np.logical_and.accumulate((np.nan_to_num(cell_voltages_v) == 0)[:, ::-1], axis=1)
        cell_count = samples.cell_count - padding.sum(axis=1)
    summed_v = samples.voltage_v * cell_count + np.nansum(in_volts(samples.deviations), axis=1)
    sent_v = np.asarray(sent_total_v, np.float64)
    return np.where((sent_v > summed_v / 2) & ~is_code(sent_v), sent_v, summed_v)


def current_of(power_w: ArrayLike, total_v: ArrayLike) -> Floats:
    """Power over voltage. A row whose voltage is false gets 0 A, and is left for the screen to drop.

    >>> current_of([-700, 100], [350, 0]).tolist()
    [-2.0, 0.0]
    """
    voltage_v = np.asarray(total_v, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.round(power_w / np.where(voltage_v > 0, voltage_v, np.inf), 9) + 0.0)


def between_cells_v(lowest: ArrayLike, highest: ArrayLike) -> Floats:
    """What stands for the voltage of a pack that gives only its extremes: midway between those that are true, or 0.

    They may be in volts or in millivolts.

    >>> between_cells_v([3.25, 3.25, 0], [3.75, 65.535, 65535]).tolist()
    [3.5, 3.25, 0.0]
    """
    ends = np.array([lowest, highest], np.float64)
    ends[~(ends > 0) | is_voltage_code(ends)] = np.nan
    return np.asarray(np.nan_to_num((np.fmin.reduce(ends) + np.fmax.reduce(ends)) / 2))


def is_power_code(written: Any) -> Any:
    """Whether a power, or each of an array, is a no-data code. Smaller ones, such as 999 W, are too often true."""
    return (np.abs(written) > SMALLEST_POWER_CODE) & is_code(written)


def in_series(cells: Sequence[Samples]) -> Samples | None:
    """The logs of single cells as one pack's, if they were sampled together and carried one current.

    Cells on a cycler's tray do not, and each keeps a log of its own. The samples must be in order of time.
    """
    if len(cells) < 2 or not all(len(samples) for samples in cells):
        return None
    time_s = np.unique(np.concatenate([samples.time_s for samples in cells]))
    if len(time_s) * _MOSTLY > max(map(len, cells)):
        return None
    table = np.full((len(COLUMNS), len(time_s), len(cells)), np.nan)
    for column, samples in enumerate(cells):
        table[:, np.searchsorted(time_s, samples.time_s)[::-1], column] = samples.table[::-1].T  # the first wins
    lowest, highest = np.fmin.reduce(table, axis=2), np.fmax.reduce(table, axis=2)
    size_a = np.maximum(highest[CURRENT], -lowest[CURRENT])
    agree = highest[CURRENT] - lowest[CURRENT] <= SERIES_WITHIN * np.maximum(size_a, np.median(size_a))
    if agree.mean() < _MOSTLY or not 0 < np.nanmedian(table[VOLTAGE]) < HIGHEST_CELL_V:
        return None
    is_one_probe = np.array_equal(lowest[TEMPERATURE], highest[TEMPERATURE], equal_nan=True)
    return pack_samples(
        time_s,
        np.nanmedian(table[CURRENT], axis=1),
        table[VOLTAGE],
        lowest[TEMPERATURE] if is_one_probe else table[TEMPERATURE],
        lowest[SOC],
        min_temperature_c=lowest[COLDEST],
        max_temperature_c=highest[HOTTEST],
    )
