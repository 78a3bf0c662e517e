"""How a pack is used: its time in range, period by period, and how a what-if moves that."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats
from kneecast.errors import BadInput
from kneecast.evidence.time_in_range import RANGES, Spread
from kneecast.health.inputs import Observations
from kneecast.parameters import life as given
from kneecast.units import YEAR_S

_HOUR_S = 3600
_ALLOWED = {
    "use_factor": ("the use factor", 0, 10, ""),
    "warmer_by": ("the change of temperature", -40, 40, " °C"),
    "soc_limit": ("the limit of SOC", 30, 100, "%"),
    "charge_rate_limit": ("the limit of the charge rate", 0.02, 20, "C"),
}


@dataclass(frozen=True)
class Change:
    """A change of use from now on. The first four are the arguments of `Model.forecast`."""

    use_factor: float = 1.0
    warmer_by: float = 0.0
    soc_limit: float | None = None
    charge_rate_limit: float | None = None
    kept_within_c: tuple[float, float] = (-math.inf, math.inf)
    """It is heated and cooled to stay between these temperatures."""

    def __post_init__(self) -> None:
        for name, (words, least, most, unit) in _ALLOWED.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise BadInput(f"{words} must be from {least:g} to {most:g}{unit}, not {value:g}")

    def __bool__(self) -> bool:
        return self != Change()


@dataclass(frozen=True, eq=False)
class Habits:
    """Every array has a row for each period that has telemetry."""

    edges_s: Floats
    """The ages at which the period starts and ends. One that follows a silence reaches back over it."""
    cycles_per_year: Floats
    temperature_c: Spread
    soc: Spread
    charge_rate: Spread
    discharge_rate: Spread
    warmer_by: float = 0.0
    """How much warmer than usual a what-if makes a pack whose temperature is not logged."""

    @classmethod
    def of(cls, seen: Observations) -> "Habits | None":
        """None without telemetry that can be set against the cell's capacity. Pack-mates share one."""
        history, log, reference_ah = seen.history, seen.history.log, seen.reference_ah
        if not (log.rolled_up and reference_ah and seen.knows_ampere_hours):
            return None
        return log.once(("habits", history.start_s, reference_ah), lambda: cls._of(seen, reference_ah))

    @classmethod
    def _of(cls, seen: Observations, reference_ah: float) -> "Habits | None":
        logged, start_s = seen.history.log.rolled_up, seen.history.start_s
        assert logged
        edges_s = logged.in_range.edges_s.clip(logged.first_s, logged.last_s) - start_s
        kept = (edges_s[:, 1] > np.maximum(edges_s[:, 0], 0)).nonzero()[0]
        if not len(kept):
            return None
        units = (1, 100, reference_ah, reference_ah)
        spreads = [logged.in_range.spread(name) for name in RANGES]
        spreads = [Spread(one.seconds[kept], one.values[kept] / unit) for one, unit in zip(spreads, units, strict=True)]
        # A charger's log shows only the charging.
        cycles = max(((one.seconds * one.values).sum(axis=1) / _HOUR_S for one in spreads[2:]), key=np.sum)
        ends_s, years = edges_s[kept, 1], np.diff(edges_s[kept])[:, 0] / YEAR_S
        rates = cycles / years
        # The time before the log and in its silences is taken to have been like the rest.
        spans = np.diff(ends_s, prepend=0) / YEAR_S
        rates += np.maximum(1 - years / spans, 0) * (cycles.sum() / years.sum() - rates)
        return cls(
            np.column_stack([np.append(0, ends_s[:-1]), ends_s]), rates, spreads[0], spreads[1], spreads[2], spreads[3]
        )

    @classmethod
    def ordinary(cls) -> "Habits":
        """What is assumed where nothing is logged."""
        unknown = Spread(np.zeros((1, 1)), np.zeros((1, 1)))
        return cls(np.array([[0, YEAR_S]]), np.array([given.USUAL_CYCLES_PER_YEAR]), unknown, unknown, unknown, unknown)

    def until(self, age_s: float) -> "Habits":
        """The periods that had begun by an age, and the first in any case."""
        kept = slice(max(int((self.edges_s[:, 0] < age_s).sum()), 1))
        spreads = self.temperature_c, self.soc, self.charge_rate, self.discharge_rate
        cut = [Spread(one.seconds[kept], one.values[kept]) for one in spreads]
        return Habits(self.edges_s[kept], self.cycles_per_year[kept], cut[0], cut[1], cut[2], cut[3])

    def changed(self, change: Change) -> "Habits":
        """The same days under a what-if. The same charge is moved, at a lower SOC or more slowly."""
        if not change:
            return self
        seconds, values = self.temperature_c
        temperature_c = Spread(seconds, (values + change.warmer_by).clip(*change.kept_within_c))
        seconds, rates = self.charge_rate
        slower = np.minimum(rates, change.charge_rate_limit or np.inf)
        charging = Spread(seconds * rates / np.maximum(slower, 1e-12), slower)
        # Slower charging takes up idle time. Where there is too little of that, less charge is moved.
        before, after = (self._working_share(one) for one in (self.charge_rate, charging))
        fitting = np.minimum(np.maximum(before, given.BUSIEST) / np.maximum(after, 1e-9), 1)
        return replace(
            self,
            cycles_per_year=change.use_factor * fitting * self.cycles_per_year,
            temperature_c=temperature_c,
            warmer_by=change.warmer_by,
            soc=_below(self.soc, change.soc_limit / 100) if change.soc_limit else self.soc,
            charge_rate=charging,
        )

    def _working_share(self, charge_rate: Spread) -> Floats:
        """The share of each period in which current would flow, at these rates of charge."""
        working_s = sum(
            (seconds * (rates > given.IDLE_RATE)).sum(axis=1) for seconds, rates in (charge_rate, self.discharge_rate)
        )
        return np.asarray(working_s / np.maximum(np.diff(self.edges_s)[:, 0], 1))

    @cached_property
    def stresses(self) -> Floats:
        """A column for each of `STRESSES`. All but the first are zero in ordinary service, and where not logged."""
        (warm_s, celsius), (soc_s, soc) = self.temperature_c, self.soc
        if is_unknown := not warm_s.any():
            warm_s, celsius = warm_s + 1, np.full_like(celsius, given.USUAL_C + self.warmer_by)
        fullness = _mean(soc_s, soc - given.USUAL_SOC)
        low, top = _window(self.soc)
        depth = _mean(soc_s, np.log(np.maximum(top - low, given.SHALLOWEST) / given.USUAL_DEPTH))
        charge, discharge = (
            _mean(seconds * rates, np.minimum(rates, given.FASTEST_RATE) - given.USUAL_RATE)
            for seconds, rates in (self.charge_rate, self.discharge_rate)
        )
        cold = _mean(warm_s, np.maximum(given.WARM_ENOUGH_C - celsius, 0) / 10)
        heat = _mean(warm_s, np.maximum(celsius - given.USUAL_C, 0) / 10)
        emptied, filled = (_mean(soc_s, np.maximum(1 - margin / given.NEARLY_EMPTY, 0)) for margin in (low, 1 - top))
        columns = {
            "cycling": np.ones(len(cold)),
            "warmth": _mean(warm_s, (celsius - given.USUAL_C) / 10),
            "fullness": fullness,
            "heat": heat,
            "cold": cold,
            "cycled_full": fullness,
            "depth": depth,
            "emptied": emptied,
            "filled": filled,
            "hot_filled": heat * filled,
            "hot_emptied": heat * emptied,
            "charge_rate": np.log1p(charge / (given.USUAL_RATE + given.GENTLE_RATE)),
            "cold_charge_rate": cold * (charge + given.USUAL_RATE),
            "discharge_rate": discharge,
            "unknown_temperature": np.full(len(cold), float(is_unknown and self.charge_rate.seconds.any())),
        }
        return np.column_stack([columns[name] for name in given.STRESSES])

    @property
    def age_s(self) -> float:
        return float(self.edges_s[-1, 1])

    def shares(self, from_s: float, until_s: float) -> Floats:
        """The share of a stretch of its life that each period makes up."""
        seconds = np.diff(self.edges_s.clip(from_s, until_s))[:, 0]
        return np.asarray(seconds / seconds.sum())

    def coming_shares(self, now_s: float | None = None) -> Floats:
        """How far each period stands for the use to come (11). A spell of parking that has ended does not."""
        now_s = now_s or self.age_s
        life, year, quarter = (self.shares(now_s - span_s, now_s) for span_s in (now_s, YEAR_S, YEAR_S / 4))
        in_use = (self.cycles_per_year >= given.PARKED * (life @ self.cycles_per_year)) & (life > 0)
        counted = in_use | ~np.logical_or.accumulate(in_use[::-1])[::-1]
        year, quarter = (one * counted / (one @ counted) for one in (year, quarter))
        return np.asarray(given.YEAR_WEIGHT * year + given.QUARTER_WEIGHT * quarter + given.LIFE_WEIGHT * life)

    @cached_property
    def coming_cycles_per_year(self) -> float:
        return float(self.coming_shares() @ self.cycles_per_year)


def _mean(weights: Floats, values: Floats) -> Floats:
    """Each period's weighted mean. One without weight gets that of the whole log, or else zero."""
    totals, sums = weights.sum(axis=1), (weights * values).sum(axis=1)
    overall = sums.sum() / max(totals.sum(), 1e-300)
    return np.asarray(np.where(totals > 0, sums / np.maximum(totals, 1e-300), overall))


def _window(soc: Spread) -> tuple[Floats, Floats]:
    """The lowest and the highest SOC that each period usually reached, as columns."""
    usual = soc.seconds >= given.RARE * soc.seconds.sum(axis=1, keepdims=True)
    return np.where(usual, soc.values, 1).min(axis=1)[:, None], np.where(usual, soc.values, 0).max(axis=1)[:, None]


def _below(soc: Spread, limit: float) -> Spread:
    """Move each period's window of SOC down to a limit. It is squeezed where it would come near to empty."""
    low, top = _window(soc)
    new_low = np.minimum(low, np.maximum(limit - (top - low), given.NEARLY_EMPTY))
    moved = limit - (top - soc.values) * (limit - new_low) / np.maximum(top - low, 1e-6)
    return Spread(soc.seconds, np.where(top > limit, moved, soc.values).clip(0, limit))
