"""How far each cell's voltage steps with the current, beyond the median cell's."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats, Records

_FEWEST_STEPS = 10


@dataclass(frozen=True, eq=False)
class Resistance:
    """A row for each period and, but for `median_ohm`, a column for each cell."""

    median_ohm: Floats
    excess: Floats
    """The cell's resistance over the median cell's, less 1."""
    error: Floats
    jitter_v: Floats
    """The root mean square of those steps of its deviation that the current does not explain."""

    @classmethod
    def of(cls, pack: Records, cells: Records, step_squared_a2: Floats) -> "Resistance":
        """Least squares on the steps. `step_squared_a2` sums the squares of the steps that `cells` was set against."""
        median_ohm = np.maximum(pack["step_voltage_by_current"] / (pack["step_current_squared"] + 1e-12), 0)
        shown = ((pack["steps"] > _FEWEST_STEPS) & (median_ohm > 0))[:, None]
        squared_a2, scale_ohm = step_squared_a2[:, None] + 1e-12, np.where(shown, median_ohm[:, None], np.inf)
        excess_ohm = cells["step_by_current"] / squared_a2
        unexplained = np.maximum(cells["step_squared"] - excess_ohm * cells["step_by_current"], 0)
        jitter_v = np.sqrt(unexplained / np.maximum(pack["steps"], _FEWEST_STEPS)[:, None])
        error = np.where(shown, jitter_v / np.sqrt(squared_a2) / scale_ohm, 1.0)
        return cls(median_ohm, excess_ohm / scale_ohm, error, jitter_v)

    @property
    def likely_excess(self) -> Floats:
        """The excess, drawn towards zero as far as it may be noise."""
        return np.asarray(self.excess**3 / (self.excess**2 + self.error**2 + 1e-12))
