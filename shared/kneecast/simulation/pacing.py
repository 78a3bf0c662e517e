"""A simulated clock that runs faster than the wall clock until it has caught up with it."""

import math
import time
from collections.abc import Callable, Iterator

TICK_S = 1.0


def timed_spans(
    from_s: float,
    until_s: float,
    speed: float,
    wall_clock: Callable[[], float] = time.time,
    sleep: Callable[[float], None] = time.sleep,
) -> Iterator[tuple[float, float]]:
    """Consecutive spans of Unix time, one a second: first all before `from_s`, then `speed` seconds' worth each.

    No span ends in the wall clock's future, where the ingestor would refuse its samples.
    """
    reached_s = min(from_s, wall_clock())
    yield -math.inf, reached_s
    began_s = wall_clock()
    while reached_s < until_s:
        sleep(TICK_S)
        now_s = wall_clock()
        target_s = min(from_s + speed * (now_s - began_s), now_s, until_s)
        if target_s > reached_s:  # the wall clock may have been set back
            yield reached_s, target_s
            reached_s = target_s
