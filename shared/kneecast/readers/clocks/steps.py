"""Steps whose first row is logged some time after they began.

A sample holds until the next. Arbin logs a step's end, and then nothing until the next step's interval has passed, so
a discharge would seem to run on into the slowly logged rest that follows it.
"""

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.readers.clocks.timing import Timing
from kneecast.readers.columns.numbers import looks_like_durations, parse_durations
from kneecast.readers.containers import Rows
from kneecast.readers.records.scan import Scan

_NEGLIGIBLE_S = 1.0
_AFTER_LAST_ROW_S = 0.002


class StepStarts:
    """Finds from the step time how late each step's first row is."""

    def __init__(self, scan: Scan, timing: Timing) -> None:
        self._scan, self._time_factor = scan, timing.factor
        self._column = scan.choose("step_time") if timing.elapsed and not timing.per_step else None
        self._last_row = np.full((4, 1), np.nan)
        self._least_s, self._most_s = np.inf, -np.inf

    def lateness_s(self, rows: Rows, cell_indexes: Ints, time_s: Floats, stage: Floats) -> Floats:
        """Zero for rows that do not begin a step."""
        if self._column is None:
            return np.zeros(len(rows))
        if looks_like_durations((values := rows.columns[self._column.index])[:100]):
            step_s = parse_durations(values, self._column.unit)
        else:
            step_s = self._scan.numbers(self._column, rows) * (self._column.factor or self._time_factor)
        table = np.column_stack([self._last_row, np.array([cell_indexes, time_s, step_s, stage])])
        self._last_row = table[:, -1:].copy()
        other_cell, passed_s, step_passed_s, other_stage = np.diff(table)
        begins = (other_cell == 0) & ((other_stage != 0) | (step_passed_s < 0)) & (step_s < passed_s + _NEGLIGIBLE_S)
        late_s = np.where(begins, np.minimum(step_s, passed_s - _AFTER_LAST_ROW_S), 0)
        self._least_s = late_s[begins].min(initial=self._least_s)
        self._most_s = late_s[begins].max(initial=self._most_s)
        return late_s

    def missed(self, samples: Records, late_s: Floats) -> Records:
        """A sample for the start of each late step. Steps that are all equally late keep their lengths without."""
        late = (late_s > _NEGLIGIBLE_S) & (self._most_s - self._least_s > _NEGLIGIBLE_S)
        starts = samples.compress(late)
        starts["time_s"] -= late_s[late]
        self._scan.notes.count("steps that are first logged after they began count from their start", len(starts))
        return starts
