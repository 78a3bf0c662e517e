"""A cell's resistance, which its voltage shows whether or not its capacity is known."""

from typing import NamedTuple

from kneecast.health.inputs import Observations

_LEAST_RISE = 0.9
"""A cell's resistance hardly falls with age. A ratio below this shows that the logger or the duty has changed."""
_LEAST_OF_MEDIAN = 0.5


class Resistance(NamedTuple):
    ohm: float | None = None
    rise: float | None = None
    """The resistance over what it was when the log began."""

    @classmethod
    def of(cls, seen: Observations) -> "Resistance":
        lately, at_first = seen.indicators.resistance_ohm if seen.indicators else (None, None)
        if lately is None:
            return cls()
        offsets = seen.history.log.offsets
        if offsets and (column := offsets.column(seen.history.position)) is not None:
            first, last = (
                max(1 + float(one), _LEAST_OF_MEDIAN) for one in offsets.resistance.likely_excess[[0, -1], column]
            )
            lately, at_first = lately * last, at_first and at_first * first
        rise = round(lately / at_first, 3) if at_first and lately >= _LEAST_RISE * at_first else None
        return cls(float(f"{lately:.4g}"), rise)
