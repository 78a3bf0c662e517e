"""Which columns give a row's time, and how to read them."""

import numpy as np
import pyarrow as pa

from kneecast.arrays import Floats, Ints
from kneecast.errors import BadInput
from kneecast.messages.inputs import LATEST_TIME_S
from kneecast.readers.clocks import dates, packed
from kneecast.readers.columns.formats import CYCLERS, NATIVE, stated_start
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import as_text, is_missing, looks_like_durations, parse_durations
from kneecast.readers.containers import Rows
from kneecast.readers.notes import shown
from kneecast.readers.options import DateOrder
from kneecast.readers.records.scan import Scan
from kneecast.units import CALENDAR_FROM_S, DAY_S

_UNITS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0}


class Wall:
    """A column of dates, perhaps with the time of day in another."""

    def __init__(self, scan: Scan, column: Column, calendar: str | None) -> None:
        self.column, self._scan, self._calendar = column, scan, calendar
        self.time_of_day: Column | None = None
        self.order: DateOrder | None = scan.options.date_order
        self.local = False
        """Some times name no zone and none was given, so the clock may jump for daylight saving."""
        self._zone = dates.Zone(scan.options.time_zone) if scan.options.time_zone else None

    @classmethod
    def of(cls, scan: Scan, column: Column) -> "Wall | None":
        """The column as dates, if it holds any."""
        values = scan.sample.columns[column.index][:2000]
        if dates.looks_like_dates(values):
            return cls(scan, column, None)
        if looks_like_durations(values) or column.role == "step_time":
            return None
        numbers = scan.numbers(column, scan.sample)
        column = scan.with_unit(column)
        if _is_packed(scan, column):
            return None
        if column.factor is not None:
            typical = float(np.median(numbers[~np.isnan(numbers)])) * column.factor if np.isfinite(numbers).any() else 0
            if typical < CALENDAR_FROM_S:
                return None
        elif column.role == "time" and scan.format in CYCLERS:
            return None
        surely = column.role != "time" and not (column.name.lower().startswith(("timestamp", "ts")))
        calendar = dates.numeric_calendar(numbers, surely_dates=surely)
        if calendar and calendar != "Unix seconds":
            scan.notes.add(f"column {shown(column.name)} is read as {calendar}")
        return cls(scan, column, calendar) if calendar else None

    def settle_order(self, *, continuous: bool) -> bool:
        """Find out whether the day or the month comes first, reading on as far as it takes. False if nothing tells."""
        index = self.column.index
        first = self._scan.sample.columns[index][:2000]
        by_vendor = _has_vendor_order(self._scan, first)
        if self.order or not (by_vendor or dates.needs_order(first)):
            return True
        chunks = (rows.columns[index] for rows in self._scan.read([index]))
        self.order = dates.find_order(chunks, continuous=continuous)
        if not self.order and not by_vendor:
            self.order = self._order_by_start() or _order_in_preamble(self._scan)
        if self.order:
            self._scan.notes.add(f"dates are read {self.order}, the only order that fits")
        elif by_vendor:
            self.order = _vendor_order(self._scan)
        return self.order is not None

    def _order_by_start(self) -> DateOrder | None:
        """The order in which the first row falls on the day that the preamble spells out as the test's start."""
        start_s = dates.parse_dates(pa.array([stated_start(self._scan.table.preamble) or ""]), None)[0]
        first = self._scan.sample.columns[self.column.index][:5]
        fitting = [order for order in dates.ORDERS if (abs(dates.parse_dates(first, order)[0] - start_s) < DAY_S).any()]
        return fitting[0] if len(fitting) == 1 else None

    @property
    def question(self) -> str:
        values = as_text(self._scan.sample.columns[self.column.index])
        example = values.filter(~is_missing(values))[0].as_py()
        return _question(example, f"column {shown(self.column.name)}")

    def parse(self, rows: Rows, cell_indexes: Ints | None = None) -> Floats:
        """Unix seconds. Local times are moved into their zone only if `cell_indexes` are given."""
        if self._calendar:
            seconds, local = dates.from_calendar(self._scan.numbers(self.column, rows), self._calendar)
        else:
            seconds, local = dates.parse_dates(rows.columns[self.column.index], self.order)
        if self.time_of_day:
            seconds = seconds + parse_durations(rows.columns[self.time_of_day.index])
        local &= ~np.isnan(seconds)
        if self._zone is None:
            self.local |= bool(local.any())
        elif cell_indexes is not None and local.any():
            seconds[local] = self._zone.to_unix(seconds[local], cell_indexes[local])
        return seconds


class Timing:
    """A table's `elapsed` time, its `wall` clock, or both."""

    def __init__(self, scan: Scan, *, continuous: bool) -> None:
        self._scan = scan
        candidates = [
            column
            for role in ("time", "date", "step_time")
            for column in scan.columns.all(role)
            if scan.has_values(column)
        ]
        if scan.format == NATIVE and candidates and not scan.options.columns.keys() & {"time", "date"}:
            candidates = sorted(candidates, key=lambda column: column.unit != "s")[:1]
        walls = {column: Wall.of(scan, column) for column in candidates}
        counters = [column for column, wall in walls.items() if wall is None]
        counters.sort(key=lambda column: not self._readable(column))
        self.wall = next(filter(None, walls.values()), None)
        self.undated_because = ""
        self._unsettled: Wall | None = None
        self.wall_has_seconds = True
        if self.wall:
            counters = self._settle_wall(self.wall, counters, continuous)
        self.elapsed = next(iter(counters), None)
        self._packed = False
        self.in_clock_notation = self.elapsed is not None and self._is_clock(self.elapsed)
        if self.elapsed and self.wall and "time" not in scan.options.columns and self._coarser_than(self.wall):
            self.elapsed, self.in_clock_notation = None, False
        self.per_step = self.elapsed is not None and self.elapsed.role == "step_time"
        self.factor = 1.0
        self._packed = self.elapsed is not None and not self.in_clock_notation and _is_packed(scan, self.elapsed)

    def _coarser_than(self, wall: Wall) -> bool:
        """True of an `hour` or a `day` that only repeats a part of the date, and of a column that cannot be read."""
        counted, seconds = self._counted(self._scan.sample), wall.parse(self._scan.sample)
        ticks, wall_ticks = (int((np.abs(np.diff(values)) > 0).sum()) for values in (counted, seconds))
        return bool(np.isnan(counted).all()) or ticks < wall_ticks / 2

    def _is_clock(self, column: Column) -> bool:
        return looks_like_durations(self._scan.sample.columns[column.index][:2000])

    def _readable(self, column: Column) -> bool:
        return self._is_clock(column) or not np.isnan(self._scan.numbers(column, self._scan.sample)).all()

    def _settle_wall(self, wall: Wall, counters: list[Column], continuous: bool) -> list[Column]:
        sample, settled = self._scan.sample, wall.settle_order(continuous=continuous)
        order, wall.order = wall.order, wall.order or "day-first"
        seconds = wall.parse(sample)
        wall.order, seconds = order, seconds[~np.isnan(seconds)]
        days_only = not (seconds % DAY_S).any()
        self.wall_has_seconds = bool((seconds % 60).any())
        if days_only:
            for column in counters:
                if self._is_clock(column) and not (parse_durations(sample.columns[column.index]) > DAY_S).any():
                    wall.time_of_day, days_only, self.wall_has_seconds = column, False, True
                    counters = [other for other in counters if other != column]
                    break
        if not settled:
            self.undated_because, self.wall = wall.question, None
            wall.order, self._unsettled = "day-first", wall  # in either order, the times within a day can check a unit
        elif days_only and continuous and len(seconds) > 2 * len(np.unique(seconds)):
            self.undated_because, self.wall = f"column {shown(wall.column.name)} gives no time of day", None
        return counters

    def begin(self) -> None:
        """Claim the columns and settle the unit of elapsed time. Raises BadInput if there is no usable time."""
        scan = self._scan
        if self.elapsed is None and self.wall is None:
            raise BadInput(self.undated_because or "the time column is empty; name another with --column time=NAME")
        if self.undated_because:
            scan.notes.add(f"{self.undated_because}; until then, time counts from the start of the test")
        if self.wall:
            scan.use(self.wall.column, "date")
            if self.wall.time_of_day:
                scan.use(self.wall.time_of_day, "date")
        if self.elapsed:
            scan.use(self.elapsed, "step_time" if self.per_step else "time")
            if self._packed:
                scan.notes.add(
                    f"column {shown(self.elapsed.name)} is read as packed digits, such as MMDDhhmmss, which give no "
                    "year; if it counts seconds, give --unit time=s"
                )
            elif not self.in_clock_notation or self.wall:
                self.factor = self._unit(scan.with_unit(self.elapsed))

    def _unit(self, column: Column) -> float:
        stated = 1.0 if self.in_clock_notation else column.stated_factor()
        if column.unit_given and stated:
            return stated
        notes, name = self._scan.notes, shown(column.name)
        if measured := self._unit_by_wall() or (stated is None and self._unit_by_counter()):
            (unit, evidence), factor = measured, _UNITS[measured[0]]
            if self.in_clock_notation:
                return factor if unit == "seconds" else self._prefer_wall(column)
            if stated is None or stated in _UNITS.values():
                if factor != stated:
                    notes.add(f"column {name} is read in {unit}, which agrees with {evidence}")
                return factor
        if not measured and self._dates_are_surer():
            return self._prefer_wall(column)
        if stated is None and self._scan.format != "arbin":
            notes.add(f"column {name} states no unit and is read in seconds; if that is wrong, give --unit time=UNIT")
        return stated or 1.0

    def _dates_are_surer(self) -> bool:
        """Whether dates that run long enough to check a `time` column outrank one that fails the check."""
        scan = self._scan
        if self.wall is None or self.per_step or scan.format in CYCLERS or "time" in scan.options.columns:
            return False
        seconds = self.wall.parse(scan.sample)
        return not np.isnan(seconds).any() and bool(np.ptp(seconds) > 3600)

    def _prefer_wall(self, column: Column) -> float:
        self._scan.notes.add(f"column {shown(column.name)} does not keep pace with the dates, which are used instead")
        self._scan.drop(column)
        self.elapsed, self.per_step, self.in_clock_notation = None, False, False
        return 1.0

    def _unit_by_wall(self) -> tuple[str, str] | None:
        wall = self.wall or self._unsettled
        if wall is None:
            return None
        seconds, counted = wall.parse(self._scan.sample), self._counted(self._scan.sample)
        for lag in (1, 8, 64, 512):
            passed, ticks = seconds[lag:] - seconds[:-lag], counted[lag:] - counted[:-lag]
            usable = (passed >= (10 if self.wall_has_seconds else 600)) & (ticks > 0)
            if usable.sum() > len(usable) / 2:
                return _nearest_unit(passed[usable] / ticks[usable], f"column {shown(wall.column.name)}")
        return None

    def _unit_by_counter(self) -> tuple[str, str] | None:
        """Charge over current is time."""
        scan = self._scan
        counter, current = scan.columns.best("capacity"), scan.columns.best("current")
        if not (counter and counter.factor and current and current.factor):
            return None
        charge_c = np.abs(np.diff(scan.numbers(counter, scan.sample))) * counter.factor * 3600
        moved = np.abs(scan.numbers(current, scan.sample))[1:] * current.factor * np.diff(self._counted(scan.sample))
        usable = (charge_c > 0) & (moved > 0)
        if usable.sum() < 5:
            return None
        return _nearest_unit(charge_c[usable] / moved[usable], f"column {shown(counter.name)}")

    def _counted(self, rows: Rows) -> Floats:
        assert self.elapsed is not None
        if self.in_clock_notation:
            return parse_durations(rows.columns[self.elapsed.index], self.elapsed.unit)
        numbers = self._scan.numbers(self.elapsed, rows)
        return packed.unpack(numbers) if self._packed else numbers

    @property
    def column(self) -> Column:
        """The column without which a row has no time."""
        if self.elapsed:
            return self.elapsed
        assert self.wall is not None
        return self.wall.column

    def parse(self, rows: Rows) -> Floats:
        """Each row's elapsed time or, failing that, its date; local dates are not yet moved into their zone."""
        if self.elapsed:
            return np.clip(self._counted(rows) * self.factor, -100 * LATEST_TIME_S, 100 * LATEST_TIME_S)
        assert self.wall is not None
        return np.clip(self.wall.parse(rows), -100 * LATEST_TIME_S, 100 * LATEST_TIME_S)

    def origin_in_preamble(self) -> float | None:
        """When the test began, for a cycler that dates the file but not its rows."""
        scan = self._scan
        text = stated_start(scan.table.preamble)
        if text is None or scan.format not in CYCLERS or "date" in scan.options.columns or self.undated_because:
            return None
        order = scan.options.date_order or _order_in_preamble(scan)
        if order is None and _has_vendor_order(scan, pa.array([text])):
            order = dates.find_order([pa.array([text])], continuous=False) or _vendor_order(scan)
        if order is None and dates.needs_order(pa.array([text])):
            scan.notes.add(f"{_question(text, 'the preamble')}; until then, time counts from the start of the test")
            return None
        seconds, local = dates.parse_dates(pa.array([text]), order)
        if local[0] and scan.options.time_zone:
            seconds = dates.Zone(scan.options.time_zone).to_unix(seconds, np.zeros(1, np.int64))
        return float(seconds[0]) if seconds[0] > CALENDAR_FROM_S else None


def _is_packed(scan: Scan, column: Column) -> bool:
    may_be = column.factor is None and column.role != "step_time" and scan.format not in CYCLERS
    return may_be and "time" not in scan.options.units and packed.looks_packed(scan.numbers(column, scan.sample))


def _nearest_unit(ratios: Floats, evidence: str) -> tuple[str, str] | None:
    ratio = float(np.median(ratios))
    return next(((unit, evidence) for unit, factor in _UNITS.items() if 0.75 < ratio / factor < 1.33), None)


def _has_vendor_order(scan: Scan, values: pa.Array) -> bool:
    """BioLogic takes the marks between the numbers from the computer's settings, but always puts the month first."""
    return scan.format == "biologic" and dates.year_is_last(values)


def _vendor_order(scan: Scan) -> DateOrder:
    scan.notes.add("dates are read month-first, as BioLogic writes them; if they are not, give --date-order day-first")
    return "month-first"


def _order_in_preamble(scan: Scan) -> DateOrder | None:
    found = pa.array(dates.SLASHED.findall("\n".join(line[:300] for line in scan.table.preamble)), pa.string())
    return dates.find_order([found], continuous=False)


def _question(example: str, where: str) -> str:
    return (
        f"{shown(example)} in {where} could have the day or the month first; "
        "say which with --date-order day-first or --date-order month-first"
    )
