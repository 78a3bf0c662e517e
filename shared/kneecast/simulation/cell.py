"""One simulated cell: its true ageing, and what its sensors and check-ups report."""

import math
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.simulation.ageing import Ageing
from kneecast.simulation.circuit import USUAL_CHARGE_LASTS, run_cycles
from kneecast.telemetry import Samples, make_windows
from kneecast.telemetry.gaps import LONGEST_GAP_S
from kneecast.units import DAY_S

NOMINAL_CAPACITY_AH = 5.0
SERVICE_LIFE = 1.08
"""A cell stays in use for this many of its lives, so that its end of life is seen."""


@dataclass(frozen=True)
class SimulatedCell:
    """A cell made by `simulate_fleet`. Spans are half-open, and give the same values however they are cut."""

    cell: Cell
    start_s: float
    ageing: Ageing
    charge_rate: float
    ambient_c: float
    new_drop_v: float
    sample_interval_s: float
    samples_per_cycle: int
    checkup_interval_s: float
    noise_seed: int

    @property
    def eol_s(self) -> float:
        """When its true capacity reaches 80% of nominal."""
        return self.start_s + self.ageing.life_s

    @property
    def end_s(self) -> float:
        """When it is taken out of use and its data ends: at the end of a cycle, a little after `eol_s`."""
        return self.start_s + math.ceil(SERVICE_LIFE * self.ageing.life_s / self.cycle_s) * self.cycle_s

    @property
    def cycle_s(self) -> float:
        return self.samples_per_cycle * self.sample_interval_s

    def record(self, at_s: float) -> Cell:
        """`cell` as its operator would describe it at `at_s`: retired, once `end_s` has come."""
        return self.cell.model_copy(update={"retired_at_s": self.end_s}) if at_s >= self.end_s else self.cell

    def capacity_ah(self, time_s: Floats) -> Floats:
        """The true capacity at times from `start_s` to `end_s`."""
        return NOMINAL_CAPACITY_AH * self.ageing.soh((time_s - self.start_s) / self.ageing.life_s)

    def samples(self, from_s: float = -math.inf, until_s: float = math.inf) -> Samples:
        """Its telemetry over a span of time.

        Args:
            from_s: The earliest time to include; by default, its start.
            until_s: The first time to leave out; by default, its end.
        """
        numbers, time_s = self._ticks(self.sample_interval_s, from_s, until_s)
        if not len(numbers):
            return Samples.of([], [], [])
        steps, cycle_s = self.samples_per_cycle, self.cycle_s
        first_cycle = numbers[0] // steps
        used = np.arange(first_cycle, numbers[-1] // steps + 1) * cycle_s / self.ageing.life_s
        drop_v = self.new_drop_v * self.ageing.resistance(used)
        cycles = run_cycles(self.ageing.soh(used), drop_v, self.charge_rate, steps)
        rows = numbers - first_cycle * steps
        current, voltage_v = cycles.current.ravel()[rows], cycles.voltage_v.ravel()[rows]

        heating_c = 30 * drop_v[rows // steps] * (current * USUAL_CHARGE_LASTS) ** 2
        temperature_c = self.ambient_c + heating_c + 0.6 * np.sin(2 * np.pi * (time_s % DAY_S) / DAY_S)
        current_noise, voltage_noise, temperature_noise = _noise(self.noise_seed, numbers)
        current_a = current * NOMINAL_CAPACITY_AH * 3600 / cycle_s
        return Samples.of(
            time_s,
            np.round(current_a * (1 + 0.003 * current_noise), 4),
            np.round(voltage_v + 0.0015 * voltage_noise, 4),
            np.round(temperature_c + 0.3 * temperature_noise, 1),
        )

    def readings(self, from_s: float = -math.inf, until_s: float = math.inf) -> Records:
        """Its check-ups over a span of time, as READING records with an error of about 0.15%.

        Args:
            from_s: The earliest time to include; by default, its start.
            until_s: The first time to leave out; by default, its end.
        """
        numbers, time_s = self._ticks(self.checkup_interval_s, from_s, until_s)
        error = 0.0015 * np.sum(_noise(self.noise_seed + 1, numbers), axis=0)
        return make_readings(time_s, np.round(self.capacity_ah(time_s) * (1 + error), 4))

    def history(self, until_s: float | None = None) -> CellHistory:
        """Its record, check-ups and windows, ready for `train` and `forecast`.

        Args:
            until_s: The first time to leave out; by default, its whole life is given.
        """
        until_s = math.inf if until_s is None else until_s
        longest_gap_s = max(LONGEST_GAP_S, self.sample_interval_s + 1)
        windows = make_windows(self.samples(until_s=until_s), longest_gap_s)
        return CellHistory(self.cell, self.readings(until_s=until_s), windows)

    def _ticks(self, interval_s: float, from_s: float, until_s: float) -> tuple[Ints, Floats]:
        from_s, until_s = (min(max(edge_s, self.start_s), self.end_s) for edge_s in (from_s, until_s))
        # One spare at each end, so that only the comparison below decides which side of a cut a tick falls on.
        first, last = (int((edge_s - self.start_s) / interval_s) for edge_s in (from_s, until_s))
        numbers = np.arange(max(first - 1, 0), last + 2)
        time_s = self.start_s + numbers * interval_s
        inside = (time_s >= from_s) & (time_s < until_s)
        return numbers[inside], time_s[inside]


def _noise(seed: int, numbers: Ints) -> list[Floats]:
    """Three independent values in [−1, 1) for each number, hashed from it (SplitMix64) so that no state is needed."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return [((bits >> np.uint64(shift)) & np.uint64(2**21 - 1)) / 2**20 - 1 for shift in (0, 21, 42)]
