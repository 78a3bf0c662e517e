"""Telemetry samples as columns, and which of them can be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import ArrayLike

from kneecast.arrays import Bools, Floats, Ints
from kneecast.errors import BadInput
from kneecast.messages.inputs import LATEST_TIME_S

LARGEST_CURRENT_A = 1e5
LARGEST_VOLTAGE_V = 1e4
TEMPERATURE_RANGE_C = (-100.0, 200.0)
"""Outside this a sensor is broken: the temperature counts as missing, and the sample is kept."""
SOC_RANGE_PERCENT = (-5.0, 110.0)
"""A BMS that counts charge may run a little past its ends. Outside this the state of charge counts as missing."""


def _not_measured() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class Samples:
    """Equal-length columns, in order of arrival. Charge is positive; a missing temperature is NaN."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc_percent: Floats = field(default_factory=_not_measured)
    """The state of charge that the BMS reports for the cell's pack."""
    pack_median_v: Floats = field(default_factory=_not_measured)
    """The median voltage of the pack's cells at the same moment. With it, a cell's own record shows how it compares."""
    pack_lowest_v: Floats = field(default_factory=_not_measured)
    """The lowest voltage of the pack's cells at the same moment."""

    def __post_init__(self) -> None:
        for name in ("soc_percent", "pack_median_v", "pack_lowest_v"):
            if len(getattr(self, name)) != len(self.time_s):
                object.__setattr__(self, name, np.full(len(self.time_s), np.nan))

    @classmethod
    def of(
        cls,
        time_s: ArrayLike,
        current_a: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike | None = None,
        soc_percent: ArrayLike | None = None,
        pack_median_v: ArrayLike | None = None,
        pack_lowest_v: ArrayLike | None = None,
    ) -> "Samples":
        """Samples from lists, arrays or pandas columns. A quantity that was not measured may be left out."""
        given = time_s, current_a, voltage_v, temperature_c, soc_percent, pack_median_v, pack_lowest_v
        columns = [np.full(np.shape(time_s), np.nan) if one is None else np.asarray(one, np.float64) for one in given]
        if any(column.ndim != 1 or column.shape != columns[0].shape for column in columns):
            raise BadInput("time, current, voltage and temperature must be columns of equal length")
        return cls(*columns)

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """The samples of one or more parts, in turn."""
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS))

    def columns(self) -> list[Floats]:
        return [getattr(self, name) for name in _COLUMNS]

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: Bools | Ints | slice) -> "Samples":
        return Samples(*(getattr(self, name)[rows] for name in _COLUMNS))

    def faults(self, latest_s: float = LATEST_TIME_S) -> dict[str, Bools]:
        """The unusable samples, by reason; each is listed once, and only reasons that occur appear."""
        checks = {
            "not_finite": ~(np.isfinite(self.time_s) & np.isfinite(self.current_a) & np.isfinite(self.voltage_v)),
            "future_time": self.time_s > min(latest_s, LATEST_TIME_S),
            "negative_time": self.time_s < 0,
            "out_of_range": (np.abs(self.current_a) > LARGEST_CURRENT_A) | (np.abs(self.voltage_v) > LARGEST_VOLTAGE_V),
        }
        found, listed = {}, np.zeros(len(self), bool)
        for reason, failed in checks.items():
            if (fresh := failed & ~listed).any():
                found[reason] = fresh
                listed |= fresh
        return found

    def usable(self, latest_s: float = LATEST_TIME_S) -> Bools:
        """True for the samples without `faults`."""
        usable = np.ones(len(self), bool)
        for failed in self.faults(latest_s).values():
            usable &= ~failed
        return usable


_COLUMNS = tuple(column.name for column in fields(Samples))
