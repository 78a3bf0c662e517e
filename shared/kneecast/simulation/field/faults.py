"""What goes wrong in a simulated pack for a time, until it is repaired. No fault takes capacity from a cell."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.errors import BadInput
from kneecast.units import DAY_S

LASTS_DAYS = {"short": (50, 110), "connection": (30, 120), "balancer": (300, 600)}
SIZES = {"short": (0.0015, 0.003), "connection": (0.4, 1.5), "balancer": (0, 0)}
FAULT_KINDS = tuple(LASTS_DAYS)
BEGINS_AT_LIVES = (0.1, 0.6)


@dataclass(frozen=True)
class Fault:
    """The truth about a fault. It acts on the working days that begin from `start_s` until `end_s`.

    Attributes:
        kind: `short`, which drains one cell; `connection`, which adds resistance between one cell's voltage taps; or
            `balancer`, which leaves the whole pack unbalanced.
        start_s: When it begins, in Unix seconds.
        end_s: When it is repaired. After a short or a failed balancer, the workshop also rebalances the pack.
        position: The cell's, counted from 0. It is None for a balancer.
        size: The share of the nominal capacity that a short drains in a day, or a connection's resistance over that of
            a new cell.
    """

    kind: str
    start_s: float
    end_s: float
    position: int | None = None
    size: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in FAULT_KINDS:
            raise BadInput(f"a fault's kind must be one of {', '.join(FAULT_KINDS)}, not {self.kind!r}")
        if not self.start_s < self.end_s:
            raise BadInput("a fault's start_s must be before its end_s")
        if self.kind != "balancer" and (self.position is None or not 0 < self.size < np.inf):
            raise BadInput(f"a {self.kind} needs the position of its cell, and a size above 0")

    @classmethod
    def draw(cls, random: np.random.Generator, kind: str | None, cells: int, new_s: float, life_days: int) -> "Fault":
        """A fault of the given kind, or of any, in a pack that was new at `new_s` and lives for about `life_days`."""
        any_kind = FAULT_KINDS[random.integers(len(FAULT_KINDS))]
        kind = kind or any_kind
        start_s = new_s + round(life_days * random.uniform(*BEGINS_AT_LIVES)) * DAY_S
        end_s = start_s + int(random.integers(*LASTS_DAYS[kind])) * DAY_S
        position = None if kind == "balancer" else int(random.integers(cells))
        return cls(kind, start_s, end_s, position, random.uniform(*SIZES[kind]))


def days_with(fault: Fault | None, kind: str, day_s: Floats) -> Bools:
    """Whether a pack with this fault, or with none, has one of `kind` on the days that begin at `day_s`."""
    if fault is None or fault.kind != kind:
        return np.zeros(len(day_s), bool)
    return (day_s >= fault.start_s) & (day_s < fault.end_s)


def size_by_day(fault: Fault | None, kind: str, day_s: Floats, cells: int) -> Floats:
    """The size of its fault of `kind`, with a row for each day and a column for each cell."""
    size = np.zeros((len(day_s), cells))
    if fault:
        size[days_with(fault, kind, day_s), fault.position] = fault.size
    return size
