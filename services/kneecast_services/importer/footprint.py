"""Which time a file gives each of its cells and packs, for each kind of data."""

from collections import Counter, defaultdict

import numpy as np

from kneecast.arrays import Ints
from kneecast.telemetry import Window, intervals
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.store.fleet.reported import Reported

TELEMETRY = "telemetry"
"""The other kinds of data are the sources of readings."""
_MOST_LOOSE_SETS = 256


class Footprint:
    def __init__(self) -> None:
        self._covered: defaultdict[str, list[Ints]] = defaultdict(list)
        self._spans: defaultdict[str, dict[str, tuple[int, int]]] = defaultdict(dict)
        self._amounts: Counter[tuple[str, str]] = Counter()

    def add_window(self, cell_id: str, window: Window) -> None:
        covered_ms, sets = window.intervals_ms + window.index * WINDOW_MS, self._covered[cell_id]
        sets.append(covered_ms)
        if len(sets) > _MOST_LOOSE_SETS:
            sets[:] = [intervals.union(*sets)]
        self._add(cell_id, TELEMETRY, int(covered_ms[0, 0]), int(covered_ms[-1, 1]), intervals.length(covered_ms))

    def add_reading(self, reading: Reported) -> None:
        self._add(reading.owner_id, reading.source, reading.time_ms, reading.time_ms + 1, 1)

    def _add(self, owner_id: str, kind: str, from_ms: int, until_ms: int, amount: int) -> None:
        first_ms, last_ms = self._spans[owner_id].get(kind, (from_ms, until_ms))
        self._spans[owner_id][kind] = min(first_ms, from_ms), max(last_ms, until_ms)
        self._amounts[owner_id, kind] += amount

    def held_ms(self, owner_id: str) -> dict[str, Ints]:
        """For each kind, as intervals: the time that its telemetry covers, or from its first reading to its last."""
        return {
            kind: intervals.union(*self._covered[owner_id]) if kind == TELEMETRY else np.array([span], np.int64)
            for kind, span in self._spans[owner_id].items()
        }

    def summary(self, owner_id: str) -> dict[str, list[int]]:
        """What the ledger keeps, as `Entry.gave`."""
        return {kind: [*span, self._amounts[owner_id, kind]] for kind, span in self._spans[owner_id].items()}
