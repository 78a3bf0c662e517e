"""What health is estimated from: one cell's readings, sorted by their source, and what its pack's use shows."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.evidence.conventions import misread_convention
from kneecast.health.blocks import Blocks
from kneecast.health.curve import Curve
from kneecast.health.indicators import Indicators
from kneecast.history import SOURCES, CellHistory, make_readings
from kneecast.parameters import health as given
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.screening import unit_mismatch
from kneecast.telemetry.screening.clocks import is_dated
from kneecast.units import DAY_S, YEAR_S

_FREQUENT_READINGS, _FRESH = 12, 0.05
"""With so many readings, the last of them within this share of the cell's age, no estimate is needed."""
_MOSTLY_PARTIAL = 0.2
"""A cell is partly cycled if it had fewer full discharges than this share of its equivalent full cycles."""
_LEAST_DISCHARGED = 0.2
"""A log in which less than this share of the charge comes out again is a charger's, and shows nothing of the
cycling."""
_MOST_CYCLES_COUNTED = 1000
"""A roll-up keeps only a selection of a long life's discharges, so no more cycles than this are set against them."""
_UNBROKEN, _FEWEST_CYCLES, _MANY_CYCLES = 0.97, 3, 40
"""Charge in is set against charge out only over so many cycles, of which this share of the time was logged."""
_ABRUPT_SOH, _ABRUPT_IN_GAPS = 0.08, 3
"""No cell loses the first of these between two discharges that lie no further apart than the second times the usual."""
_TESTS_APART_S = 3 * DAY_S
_FIRST_FEW = 3
_CHECKUP, _BMS, _DERIVED, _PACK_TEST = (SOURCES.index(name) for name in ("checkup", "bms", "derived", "pack_test"))


class Observations:
    """All that one cell's history shows of its health without a model. Each part is worked out when first needed."""

    def __init__(self, history: CellHistory, settings: CohortSettings) -> None:
        self.history, self.settings = history, settings
        self.age_s = max((history.last_s or 0.0) - history.start_s, 0.0)

    @cached_property
    def readings(self) -> Records:
        """The cell's check-ups and full discharges, without what was said of its whole pack or by a BMS."""
        history = self.history
        if history.readings["source"].any():
            history = replace(history, readings=self._of_source(_CHECKUP), windows=history.log)
        return history.best_readings(self.settings)

    @cached_property
    def measured(self) -> Curve:
        """Those readings as one curve."""
        return self._curve(self.readings)

    @cached_property
    def checkups(self) -> Curve:
        return self._curve(self._of_source(_CHECKUP))

    @cached_property
    def pack_tests(self) -> Curve:
        return self._curve(self._of_source(_PACK_TEST))

    @cached_property
    def discharges(self) -> Curve:
        if self.history.cell.has_stand_in_nominal:
            return Curve.empty(self.reference_ah)
        full = self.history.full_discharges(self.settings)
        return self._curve(make_readings(full["time_s"], full["capacity_ah"], _DERIVED))

    @cached_property
    def reported(self) -> Curve:
        """The BMS's own figures, as it sent them."""
        return self._curve(self._of_source(_BMS))

    def _of_source(self, source: int) -> Records:
        readings: Records = self.history.readings[self._sources == source]
        return readings

    @cached_property
    def _sources(self) -> Ints:
        """Each reading's source. No pack in service is tested every day: that is a BMS that did not name itself."""
        sources = self.history.readings["source"].astype(np.int64)
        tested_s = self.history.readings["time_s"][sources == _PACK_TEST]
        if len(tested_s) >= _FREQUENT_READINGS and np.median(np.diff(tested_s)) < _TESTS_APART_S:
            sources[sources == _PACK_TEST] = _BMS
        return sources

    def _curve(self, readings: Records) -> Curve:
        curve = Curve.from_readings(readings, self.history, self.settings)
        if curve.reference_ah == self.reference_ah or not (self.reference_ah and curve.reference_ah):
            return curve
        return replace(curve, soh=curve.soh * curve.reference_ah / self.reference_ah, reference_ah=self.reference_ah)

    @cached_property
    def doubt_of_units(self) -> str | None:
        nominal_ah, reported = self.history.cell.nominal_capacity_ah, self.history.readings
        readings = self.readings if len(self.readings) else reported
        return unit_mismatch(readings["capacity_ah"], nominal_ah) if nominal_ah and len(readings) else None

    @cached_property
    def misread(self) -> str | None:
        """What seems to be misread in its telemetry, unless its health does not need that."""
        log = self.history.log
        return None if self.is_read_often else log.once("misread", lambda: misread_convention(log.periods))

    @cached_property
    def is_rated(self) -> bool:
        """Whether health is a share of the nominal capacity, and not of the first that was seen."""
        return self.settings.reference == "nominal" and self.history.cell.nominal_capacity_ah is not None

    @cached_property
    def reference_ah(self) -> float | None:
        """The capacity at which health is 1: the nominal, or else the first that the most trusted source shows."""
        if self.is_rated:
            return self.history.cell.nominal_capacity_ah
        for readings in (self.readings, self._of_source(_PACK_TEST), self._of_source(_BMS)):
            if first_ah := Curve.from_readings(readings, self.history, self.settings).reference_ah:
                return first_ah
        if not self.indicators or not self.indicators.soc_capacity_ah.known:
            return None
        return float(f"{self.indicators.soc_capacity_ah.early(YEAR_S / 24)[-1]:.5g}")

    def began_worn(self, curve: Curve) -> bool:
        """Whether this curve of a pack in service starts so low that it was not new, though no start date is given."""
        history = self.history
        is_undated = self.is_rated and history.cell.started_at_s is None and bool(is_dated(history.start_s))
        if not (is_undated and len(curve)) or self._is_frequent(self.checkups):
            return False
        return bool(curve.smooth[:_FIRST_FEW].max() < given.SURELY_WORN)

    @property
    def knows_ampere_hours(self) -> bool:
        """Whether charge from telemetry can be set against the reference. A bare percentage of health gives none."""
        return bool(self.reference_ah) and not self.history.cell.has_stand_in_nominal

    @cached_property
    def indicators(self) -> Indicators | None:
        """None without telemetry. Pack-mates share one."""
        log, frame = self.history.log, (self.history.start_s, self.history.last_s or 0.0)
        return log.once(("indicators", *frame), lambda: Indicators(log.periods, *frame)) if len(log.periods) else None

    @cached_property
    def blocks(self) -> Blocks | None:
        """None without telemetry that can be set against the reference capacity. Pack-mates share one."""
        history, log = self.history, self.history.log
        if not (len(log.periods) and self.reference_ah and self.knows_ampere_hours and log.rolled_up):
            return None
        frame = history.start_s, log.rolled_up.last_s, self.reference_ah
        return log.once(("blocks", *frame), lambda: Blocks(log.periods, *frame))

    @property
    def has_flat_curve(self) -> bool:
        """Whether its charges show a voltage as flat as LFP's."""
        return bool(self.blocks and self.blocks.curves and self.blocks.curves.is_flat)

    @property
    def shows_wear(self) -> bool:
        """Whether the telemetry has shown a resistance or the shape of a charge."""
        return bool(self.blocks and (self.blocks["step_weight"].any() or self.blocks["slope_weight"].any()))

    def cycles_at(self, age_s: Floats) -> Floats:
        """Equivalent full cycles by these ages. Before and after its log, a pack is taken to be used as during it."""
        if not (self.blocks and self.indicators):
            return np.zeros(len(age_s))
        first_s = max(self.history.first_logged_s - self.history.start_s, 0)
        logged_s = np.append(first_s, np.maximum(self.indicators.age_s, first_s))
        cycles = np.append(0, self.blocks.periods.throughput_ah) / self.blocks.reference_ah
        unlogged_s = np.minimum(age_s, first_s) + np.maximum(age_s - logged_s[-1], 0)
        rate = cycles[-1] / max(logged_s[-1] - first_s, 2 * WINDOW_S)
        return np.asarray(np.interp(age_s, logged_s, cycles) + rate * unlogged_s)

    def wear_at(self, age_s: Floats) -> Floats:
        """τ of (1): age and use together, in years of ordinary service. Use that no log shows counts as ordinary."""
        if not self.blocks:
            return age_s / YEAR_S
        return (
            np.asarray(self.blocks.calendar_speed * age_s / YEAR_S + self.cycles_at(age_s) / given.CYCLES_PER_YEAR) / 2
        )

    def cold_at(self, age_s: Floats) -> Floats:
        """How far the pack was from being warm at these ages, in tens of degrees."""
        if not (blocks := self.blocks):
            return np.zeros(len(age_s))
        temperature_c = blocks.at(age_s, blocks.mean("temperature_sum", "temperature_s"), given.WARM_C)
        return np.asarray(np.maximum(given.WARM_C - temperature_c, 0) / 10)

    @cached_property
    def uncounted(self) -> float:
        """The share by which more charge has lately gone in than come out, if that is more than chance.

        A sensor with a dead band misses a small, steady load, so its discharges fall short of its charges.
        """
        if not (blocks := self.blocks):
            return 0.0
        unbroken = blocks["traced_s"] >= _UNBROKEN * WINDOW_S * blocks["windows"]
        charged_ah, discharged_ah = (
            (blocks[name] * unbroken)[::-1].cumsum() for name in ("charged_ah", "discharged_ah")
        )
        if discharged_ah[-1] < _FEWEST_CYCLES * blocks.reference_ah:
            return 0.0
        lately = np.argmax(discharged_ah >= min(_MANY_CYCLES * blocks.reference_ah, discharged_ah[-1]))
        excess = float(charged_ah[lately] / discharged_ah[lately] - 1)
        return excess if excess > given.UNCOUNTED_FROM + blocks.reference_ah / discharged_ah[lately] else 0.0

    @cached_property
    def headroom(self) -> float:
        """How far below full, by its BMS's SOC, charging stops. A discharge from there is short by as much."""
        weight = self.blocks["soc_top_weight"].sum() if self.blocks else 0.0
        headroom = 1 - float(self.blocks["soc_top_sum"].sum() / weight) if self.blocks and weight else 0.0
        return headroom if headroom > given.LEAST_HEADROOM else 0.0

    @property
    def shows_discharges(self) -> bool:
        """False for a charger's log, or none at all."""
        periods = self.history.log.periods
        return bool(periods["discharged_ah"].sum() > _LEAST_DISCHARGED * periods["charged_ah"].sum())

    @cached_property
    def partly_cycled(self) -> bool:
        """Whether the telemetry shows discharges, and few of them ran from full to empty."""
        if not self.shows_discharges:
            return False
        discharged_ah = self.history.log.periods["discharged_ah"].sum()
        full_ah = self.history.full_discharges(self.settings)["capacity_ah"]
        if not len(full_ah):
            return True
        return bool(len(full_ah) < _MOSTLY_PARTIAL * min(discharged_ah / full_ah.max(), _MOST_CYCLES_COUNTED))

    @cached_property
    def is_read_often(self) -> bool:
        """Whether the cell's own capacity was measured so often and so lately that there is nothing to estimate."""
        if self._is_frequent(self.measured):
            return self._are_plain_discharges or self._is_frequent(self.checkups)
        return self._is_emptied_each_cycle and self._are_plain_discharges

    @property
    def _is_emptied_each_cycle(self) -> bool:
        """Whether most of its use has been full discharges, up to its latest cycle, as on a lab's cycler."""
        if not (len(self.discharges) and len(self.measured) >= _FIRST_FEW and self.blocks):
            return False
        then, now = self.cycles_at(np.array([self.measured.age_s[-1], self.age_s]))
        logged = self.blocks["discharged_ah"].sum() / self.blocks.reference_ah
        return bool(self.discharges.soh.sum() > logged / 2 and now - then < _FEWEST_CYCLES)

    def _is_frequent(self, curve: Curve) -> bool:
        return len(curve) >= _FREQUENT_READINGS and bool(
            max(self.age_s - curve.age_s[-1], np.median(np.diff(curve.age_s))) <= _FRESH * self.age_s
        )

    @property
    def _are_plain_discharges(self) -> bool:
        """Whether its full discharges are as good as check-ups: of this cell alone, all counted, and steady.

        They must also have been about equally warm.
        """
        if not (self.readings["source"] == _DERIVED).any():
            return True
        age_s, soh = self.measured.age_s, self.measured.soh
        gaps_s = np.diff(age_s)
        abrupt = (np.diff(soh) < -_ABRUPT_SOH) & (gaps_s < _ABRUPT_IN_GAPS * np.median(gaps_s))
        abrupt &= soh[:-1] > self.settings.eol_soh
        disturbed = np.ptp(self.cold_at(age_s)) > given.PLAIN_COLD or self.uncounted or self.headroom
        return not (self.history.log.offsets or disturbed or abrupt.any())

    def with_first_test_only(self) -> "Observations":
        """What would be known had neither the cell nor its pack been tested again once its log had begun."""
        history = self.history
        tests_s = np.concatenate([self.checkups.age_s, self.pack_tests.age_s]) + history.start_s
        last_s = tests_s[tests_s >= history.first_logged_s - given.FACTORY_TEST_S].min(initial=np.inf) + WINDOW_S
        kept = (history.readings["time_s"] <= last_s) | (self._sources == _BMS)
        return Observations(replace(history, readings=history.readings[kept], windows=history.log), self.settings)
