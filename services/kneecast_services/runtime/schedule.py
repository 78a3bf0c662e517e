"""A timer for recurring work whose cost grows with the fleet."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

REST_PER_RUN = 20
"""Resting this many times as long as a run took keeps the work to a twentieth of the time, however large the fleet."""


class Schedule:
    def __init__(self, interval_s: float, longest_s: float, clock: Callable[[], float], *, due: bool = False) -> None:
        """The work is due every `interval_s`; slow runs stretch that, up to `longest_s`."""
        self._interval_s, self._longest_s, self._clock = interval_s, longest_s, clock
        self._due_at = clock() + (0 if due else interval_s)

    def due(self) -> bool:
        return self._clock() >= self._due_at

    def restart(self, took_s: float = 0) -> None:
        self._due_at = self._clock() + max(self._interval_s, min(REST_PER_RUN * took_s, self._longest_s))

    @contextmanager
    def running(self) -> Iterator[None]:
        started_at = self._clock()
        yield
        self.restart(self._clock() - started_at)
