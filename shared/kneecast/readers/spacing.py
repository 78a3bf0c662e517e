"""The note on a log whose samples are so far apart that the time between them does not count."""

import math
from collections import defaultdict

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.readers.recording import Recording
from kneecast.telemetry import Samples
from kneecast.telemetry.gaps import GAP, LONGEST_SLOW_STEP_MS, Step, judge_long_step

_ROOM_FOR_JITTER = 1.1


class Spacing:
    """Long steps are judged by the rules that count them, so a rest or a plateau that counts is never called lost."""

    def __init__(self, recording: Recording, longest_gap_s: float | None) -> None:
        self._recording, self._fixed_gap_s = recording, longest_gap_s
        self._longest_gap_s = longest_gap_s or LONGEST_SLOW_STEP_MS / 1000
        self._latest: defaultdict[str, Floats] = defaultdict(lambda: np.full(len(recording.cells), np.nan))
        self._largest_a = np.zeros(len(recording.cells))
        self._steps = self._too_long = 0
        self._covered_s = self._missed_s = self._longest_counted_s = 0.0
        self._typical_s: list[float] = []

    def watch(self, cell_indexes: Ints, samples: Samples) -> None:
        order = np.argsort(cell_indexes, kind="stable")
        cell_indexes = cell_indexes[order]
        time_s = samples.time_s[order]
        steps_s = time_s - self._earlier("time_s", cell_indexes, time_s)
        is_gap = self._gaps(cell_indexes, steps_s, samples, order)[steps_s > 0]
        steps_s = steps_s[steps_s > 0]
        # One long step is an outage; several in a row are the logger's pace.
        long = steps_s > self._longest_gap_s
        paced = is_gap & (np.roll(long, 1) | np.roll(long, -1))
        self._steps, self._too_long = self._steps + len(steps_s), self._too_long + int(paced.sum())
        self._covered_s += float(steps_s[~is_gap].sum())
        self._missed_s += float(steps_s[paced].sum())
        self._longest_counted_s = float(steps_s[~is_gap].max(initial=self._longest_counted_s))
        self._typical_s += [float(np.median(steps_s[paced]))] if paced.any() else []

    def report(self) -> None:
        if self._too_long > self._steps * 0.02 and self._missed_s > self._covered_s * 0.1:
            typical_s = float(np.median(self._typical_s))
            share, enough_s = (
                self._missed_s / (self._missed_s + self._covered_s),
                math.ceil(_ROOM_FOR_JITTER * typical_s),
            )
            advice = f"if that is the logger's pace, set ingest.longest_gap_s (or give --longest-gap) to {enough_s}"
            if self._longest_counted_s > enough_s:
                advice = f"log more often, as a fixed gap would lose rests of up to {self._longest_counted_s:,.0f} s"
            self._recording.notes.add(
                f"{share:.0%} of the time is logged about {typical_s:,.0f} s apart and does not count, since a "
                f"changing load holds for at most {self._longest_gap_s:,.0f} s; {advice}"
            )

    def _gaps(self, cell_indexes: Ints, steps_s: Floats, samples: Samples, order: Ints) -> Bools:
        is_gap: Bools = steps_s > self._longest_gap_s
        if self._fixed_gap_s:
            return is_gap
        second_a, second_v, soc = samples.current_a[order], samples.voltage_v[order], samples.soc_percent[order]
        first_a = self._earlier("first_a", cell_indexes, second_a)
        np.fmax.at(self._largest_a, cell_indexes, np.abs(second_a))
        columns = (
            1000 * steps_s,
            1000 * np.nan_to_num(self._earlier("before_s", cell_indexes, steps_s)),
            np.zeros(len(order)),  # the step after matters only to a slow step, which these are past
            np.nan_to_num(self._earlier("current_before_a", cell_indexes, first_a)),
            self._largest_a[cell_indexes],
            first_a,
            second_a,
            self._earlier("first_v", cell_indexes, second_v),
            second_v,
            soc - self._earlier("soc", cell_indexes, soc),
        )
        long_steps = zip(*(column[is_gap].tolist() for column in columns), strict=True)
        is_gap[np.flatnonzero(is_gap)] = [judge_long_step(Step(*each), 0) == GAP for each in long_steps]
        return is_gap

    def _earlier(self, name: str, cell_indexes: Ints, values: Floats) -> Floats:
        """For each row, the value of its cell's row before it, which may have come in the last chunk."""
        follows = np.append(False, cell_indexes[1:] == cell_indexes[:-1])[: len(values)]
        earlier = np.where(follows, np.roll(values, 1), self._latest[name][cell_indexes])
        self._latest[name][cell_indexes] = values
        return earlier
