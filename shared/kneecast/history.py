"""Everything known of one cell: what models are trained on and forecasts are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kneecast.arrays import Floats, Records
from kneecast.clocks import SetAside, find_set_aside, may_be_two_clocks
from kneecast.evidence.alignment import aligned
from kneecast.evidence.discharges import full_discharges
from kneecast.evidence.periods import Periods
from kneecast.logs import Log, RolledUp
from kneecast.messages import Cell
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.positions import OWN
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.screening.clocks import is_dated

SOURCES = ("checkup", "bms", "derived", "pack_test")
"""Where a capacity reading came from: a test of the cell, a BMS, a full discharge, or a test of its whole pack."""
READING = np.dtype([("time_s", "<f8"), ("capacity_ah", "<f8"), ("source", "u1")])


def make_readings(time_s: ArrayLike = (), capacity_ah: ArrayLike = (), source: ArrayLike = 0) -> Records:
    """READING records in order of time. `source` is a position in SOURCES."""
    readings = np.empty(np.shape(time_s), READING)
    readings["time_s"], readings["capacity_ah"], readings["source"] = time_s, capacity_ah, source
    return readings.take(np.lexsort((readings["source"], readings["time_s"])))


def with_pack_readings(cell: Cell, own: Records, of_pack: Records) -> Records:
    """A cell's readings with those of its pack. These show only the weakest cell, so they are no check-up of each."""
    if not len(of_pack):
        return own
    both = np.concatenate([own, of_pack])
    if cell.pack_id not in (None, cell.cell_id):  # a pack of one is its cell
        both["source"][len(own) :][of_pack["source"] == SOURCES.index("checkup")] = SOURCES.index("pack_test")
    both = both.take(np.lexsort((both["source"], both["time_s"])))
    return both[changes(both["time_s"]) | changes(both["source"])]


def with_dated_start(cell: Cell) -> Cell:
    """The record without a `started_at_s` that is no date, and so belongs to a clock that was set aside."""
    return cell if is_dated(cell.started_at_s or 0) else cell.model_copy(update={"started_at_s": None})


class CapacityCurve(NamedTuple):
    """Raw readings at strictly rising times on the cell's clock."""

    time_s: Floats
    capacity_ah: Floats


@dataclass(frozen=True, eq=False)
class CellHistory:
    """One cell's record, its reported capacity readings and its windows. `histories_from_frames` makes these.

    Attributes:
        cell: What is known of the cell, such as its id, its pack and its nominal capacity.
        readings: Its capacity readings in order of time, as `make_readings` gives them.
        windows: The telemetry of its pack in 12-hour windows, in order of time. Pack-mates share one `Log`.
        position: Its position in those windows.
        pack_readings: The readings of its whole pack, as they were reported. `readings` has them too.
    """

    cell: Cell
    readings: Records = field(default_factory=make_readings)
    windows: Sequence[Window] = ()
    rolled_up: RolledUp | None = None
    """Stands in for `windows` in the forecaster, whose cost must not grow with a cell's age."""
    position: str = OWN
    pack_readings: Records = field(default_factory=make_readings)
    set_aside: SetAside | None = None
    """The times of data that `on_one_clock` left out."""
    first_s: float | None = None
    """The time of its first datum, if the readings have been thinned and may no longer show that."""

    @cached_property
    def log(self) -> Log:
        """The windows, with what is measured in them."""
        if self.rolled_up:
            return self.rolled_up.log
        return self.windows if isinstance(self.windows, Log) else Log(self.windows)

    def on_one_clock(self) -> "CellHistory":
        """The history without what lies on an earlier clock than its latest data, such as an undated test."""
        if not self._span_s or not may_be_two_clocks(*self._span_s):
            return self
        edges_s = [time_s for window in self.windows for time_s in (window.first_s, window.last_s)]
        aside = find_set_aside(np.append(self.readings["time_s"], edges_s), self.cell.started_at_s)
        if aside is None:
            return self
        readings, of_pack = (each[each["time_s"] >= aside.resumes_s] for each in (self.readings, self.pack_readings))
        later = self.log.once(aside, lambda: Log(window for window in self.log if window.first_s >= aside.resumes_s))
        return CellHistory(with_dated_start(self.cell), readings, later, None, self.position, of_pack, aside)

    @cached_property
    def _span_s(self) -> tuple[float, float] | None:
        times = self.readings["time_s"][[0, -1]].tolist() if len(self.readings) else []
        if self.rolled_up:
            times += [self.rolled_up.first_s, self.rolled_up.last_s]
        elif self.windows:
            times += [self.windows[0].first_s, self.windows[-1].last_s]
        return (min(times), max(times)) if times else None

    @property
    def start_s(self) -> float:
        """When the cell's age was zero: `started_at_s` if given, else its first datum."""
        if self.cell.started_at_s is not None:
            return self.cell.started_at_s
        if self.first_s is not None:
            return self.first_s
        return self._span_s[0] if self._span_s else 0.0

    @property
    def last_s(self) -> float | None:
        """The time of the latest datum, if there is any."""
        return self._span_s[1] if self._span_s else None

    @property
    def first_logged_s(self) -> float:
        """When its telemetry begins, or its age was zero if it has none."""
        if self.rolled_up:
            return self.rolled_up.first_s
        return self.windows[0].first_s if self.windows else self.start_s

    @property
    def pack(self) -> str:
        """Names the cells that share their use, and so must be held out together. A lone cell is a pack of its own."""
        return f"pack {self.cell.pack_id}" if self.cell.pack_id else f"cell {self.cell.cell_id}"

    def without_windows(self) -> "CellHistory":
        """A small history that gives the same health."""
        return replace(self, windows=(), rolled_up=self.log.rolled_up)

    @property
    def periods(self) -> Periods:
        """What ordinary use shows of the health of its pack, added up over spans of time."""
        return self.log.periods

    def until(self, time_s: float) -> "CellHistory":
        """The history as it was known at a time: its readings until then, and the windows that were complete by then.

        A span that was not complete is left out whole, since its histogram would tell of later use.

        Args:
            time_s: The time on the cell's own clock.

        >>> history = CellHistory(Cell(cell_id="a"), make_readings([0, 3600, 7200], [1.1, 1.09, 1.08]))
        >>> history.last_s, history.until(5000).last_s
        (7200.0, 3600.0)
        """
        readings, of_pack = (each[each["time_s"] <= time_s] for each in (self.readings, self.pack_readings))
        windows = self.log.until(time_s) if self.windows else Log()
        return replace(self, readings=readings, pack_readings=of_pack, windows=windows, rolled_up=None)

    def full_discharges(self, settings: CohortSettings) -> Records:
        """The DISCHARGE records of those discharges that ran from full to empty."""
        limits = {
            "empty_voltage_v": settings.empty_voltage_v,
            "full_voltage_v": settings.full_voltage_v,
            "nominal_capacity_ah": self.cell.nominal_capacity_ah,
        }
        return self.log.once(tuple(limits.items()), lambda: full_discharges(self.log.discharges, **limits))

    def best_readings(self, settings: CohortSettings, *, as_measured: bool = False) -> Records:
        """Reported and derived READING records, less those within 12 hours of one from a more trusted source.

        The most trusted is a check-up, then a test of the pack, a full discharge, and last the BMS's figure.

        Unless `as_measured`, each source is scaled to agree with the more trusted ones, or left out if it cannot.
        """
        key = (settings.empty_voltage_v, settings.full_voltage_v, as_measured)
        if key not in self._best_readings:
            self._best_readings[key] = self._choose_readings(settings, as_measured)
        return self._best_readings[key]

    @cached_property
    def _best_readings(self) -> dict[tuple[float | None, float | None, bool], Records]:
        """The forecaster asks twice for each cell: for the forecast, and for the capacities that Grafana draws."""
        return {}

    def _choose_readings(self, settings: CohortSettings, as_measured: bool) -> Records:
        full = self.full_discharges(settings)
        if self.cell.has_stand_in_nominal:
            full = full[:0]  # its readings are percentages, which ampere-hours cannot be set beside
        if not len(full) and not self.readings["source"].any():
            return self.readings
        derived = make_readings(full["time_s"], full["capacity_ah"], SOURCES.index("derived"))
        best: Records = self.readings[self.readings["source"] == 0]
        pack_tests, reported = (
            self.readings[self.readings["source"] == SOURCES.index(name)] for name in ("pack_test", "bms")
        )
        for lesser in (pack_tests, derived, reported):
            lesser = lesser if as_measured else aligned(lesser, best)
            before = np.searchsorted(best["time_s"], lesser["time_s"] - WINDOW_S)
            alone = before == np.searchsorted(best["time_s"], lesser["time_s"] + WINDOW_S, side="right")
            best = np.concatenate([best, lesser[alone]])
            best = best.take(np.argsort(best["time_s"], kind="stable"))
        return best

    def capacity(self, settings: CohortSettings) -> CapacityCurve:
        """The capacity curve that `best_readings` gives, spikes and all."""
        best = self.best_readings(settings)
        first = changes(best["time_s"])
        return CapacityCurve(best["time_s"][first], best["capacity_ah"][first])
