"""The shape of a pack's voltage curve, as its charges trace it out, in sums that add up over any number of charges.

No two partial charges start alike, so each is placed by something that they share:

- Where the voltage slopes (NMC, NCA), by the voltage itself: the sums are the charge taken in each bin of voltage.
- Where it is flat (LFP), by the leap of voltage at full: the sums are the volts gained in each bin of depth below full.

Neither the number of cells nor the capacity is known here. So both grids are logarithmic and wrap round, like the notes
of a scale, and whoever reads them supplies the octave.
"""

import numpy as np

from kneecast.arrays import Floats

BINS = 32
VOLTAGE_STEP = 0.008
"""The width of a bin in the logarithm of voltage: 30 mV for one cell. The grid spans a curve from 3.25 to 4.2 V."""
DEPTH_STEP = 0.07
"""The width of a bin in the logarithm of depth. The grid spans depths from a tenth of the capacity to nearly all."""
BINNED = ("sloped_ah", "sloped_weight", "flat_rise", "flat_weight")
"""The charge in each bin of voltage, the rise in log voltage in each bin of depth, and the weight behind each."""
CURVE_SUMS = (
    *(f"{name}_{place:02}" for name in BINNED for place in range(BINS)),
    "curve_weight",
    "curve_weight_squared",
)
"""A charge weighs the square of its ampere-hours, or a top-up would wrap round into the bins of the deep ones."""

FEWEST_SLOTS = 4
_TOP_SHARE = 0.12
"""A flat curve leaps within this last share of a charge, which is left out of its bins."""
_LEAP, _LEAP_OF_MIDDLE = 0.015, 0.6
"""A leap raises the voltage by this share, and by this share of what the middle half of the charge did. A straight
curve would give a quarter."""


def curve_sums(charge_ah: Floats, voltage_v: Floats, end_ah: float, peak_v: float) -> Floats:
    """One charge's CURVE_SUMS. Voltages are less the drop across the resistance.

    Args:
        charge_ah: The charge put in by the middle of each slot.
        voltage_v: Each slot's voltage.
        end_ah: The whole charge.
        peak_v: The highest voltage as the charge ended.
    """
    sums, level = np.zeros((len(BINNED), BINS)), np.log(voltage_v)
    below = charge_ah < (1 - _TOP_SHARE) * end_ah
    if below.sum() < 2:
        return np.zeros(len(CURVE_SUMS))
    lower, upper = np.interp([0.25 * end_ah, 0.75 * end_ah], charge_ah, level)
    if np.log(peak_v) - level[below][-1] > max(_LEAP, _LEAP_OF_MIDDLE * (upper - lower)):
        sums[2:] = _binned(np.log(end_ah - charge_ah[below])[::-1] / DEPTH_STEP, -level[below][::-1])
    else:
        # Sorting evens out the noise, and leaves the charge that was taken below each voltage as it was.
        sums[:2] = _binned(np.sort(level) / VOLTAGE_STEP, charge_ah)
    return np.append(sums, [1, end_ah**2]) * end_ah**2


def _binned(position: Floats, values: Floats) -> Floats:
    """Two rows: how much the values rise in each bin, and the share of it that the rising positions cross."""
    last = int(np.floor(position[-1]))
    edges = np.arange(max(int(np.floor(position[0])), last - BINS + 1), last + 2)
    reached = np.clip(edges, position[0], position[-1])
    bins = edges[:-1] % BINS
    rises = np.diff(np.interp(reached, position, values))
    return np.array([np.bincount(bins, rises, BINS), np.bincount(bins, np.diff(reached), BINS)])
