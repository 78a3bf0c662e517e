"""What a simulated pack's battery management system (BMS) logs.

The log is made in blocks of days, each with its own seed, so that a span has the same values however it is cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.signal import lfilter

from kneecast.arrays import Bools, Floats
from kneecast.simulation.field.diary import Diary
from kneecast.simulation.field.duties import CHEMISTRIES, Duty
from kneecast.telemetry import Samples, pack_samples
from kneecast.units import DAY_S

BLOCK_DAYS = 28
TAPER_DEPTH = 0.03
"""The charging current dies away over the last this much of the nominal capacity."""
POLARISATION_S, POLARISATION_SHARE = 1200, 0.4
"""This share of the voltage drop builds up, and relaxes, with this time constant."""
RESISTANCE_PER_C = -0.025
WARMING_S, WARMING_AT_1C = 3600, 20
AWAKE_AFTER_S = 900
"""A logger that sleeps stays awake for this long after the current stops."""


@dataclass(frozen=True)
class PackLog:
    """A pack's samples. Charge is positive, and `cell_voltage_v` has one column for each cell."""

    time_s: Floats
    current_a: Floats
    temperature_c: Floats
    soc_percent: Floats
    cell_voltage_v: Floats

    @classmethod
    def joined(cls, parts: Sequence["PackLog"]) -> "PackLog":
        """The samples of one or more parts, in turn."""
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: Bools) -> "PackLog":
        return PackLog(*(getattr(self, column.name)[rows] for column in fields(self)))

    def samples(self) -> Samples:
        return pack_samples(self.time_s, self.current_a, self.cell_voltage_v, self.temperature_c, self.soc_percent)


@dataclass(frozen=True)
class Logger:
    """One pack's BMS, with the faults of its sensors."""

    duty: Duty
    sample_interval_s: int
    sleeps: bool
    current_gain: float
    current_offset: float
    """In nominal capacities an hour."""
    seed: int

    def block(self, number: int, start_s: float, diary: Diary, cells: "CellStates") -> PackLog:
        """The log of the `number`th block of days of a pack that started at `start_s`."""
        random = np.random.default_rng([self.seed, number])
        days = slice(number * BLOCK_DAYS, (number + 1) * BLOCK_DAYS)
        per_day = DAY_S // self.sample_interval_s

        def by_sample(daily: Floats) -> Floats:
            return np.repeat(daily, per_day, axis=0)

        depth_at_edges = self._depth(random, diary, days)
        depth = depth_at_edges[:, :-1].ravel()
        # The mean current until the next sample, in nominal capacities an hour, so that it integrates exactly.
        rate = -np.diff(depth_at_edges).ravel() * 3600 / self.sample_interval_s
        temperature_c = by_sample(diary.temperature_c[days]) + WARMING_AT_1C * self._lagged(rate**2, WARMING_S)
        # The voltage is the mean over the same time as the current.
        mean_depth = (depth + depth_at_edges[:, 1:].ravel()) / 2
        soc = 1 - cells.imbalance - mean_depth[:, None] / by_sample(cells.soh[days])
        voltage_v = self._voltage_v(soc, rate, temperature_c, by_sample(cells.resistance[days]))

        full_scale = np.ones(BLOCK_DAYS) if self.duty.soc_against_nameplate else cells.soh[days].min(axis=1)
        reported_soc = 1 - depth / by_sample(full_scale * random.normal(1, 0.012, BLOCK_DAYS))
        measured_rate = rate * self.current_gain + self.current_offset + random.normal(0, 0.001, len(rate))
        log = PackLog(
            time_s=start_s + days.start * DAY_S + np.arange(len(rate), dtype=float) * self.sample_interval_s,
            current_a=np.round(measured_rate * self.duty.nominal_capacity_ah, 1),
            temperature_c=np.round(temperature_c + random.normal(0, 0.2, len(rate))),
            soc_percent=np.round(100 * reported_soc),
            cell_voltage_v=np.round(voltage_v + cells.sensor_offset_v + random.normal(0, 0.001, voltage_v.shape), 3),
        )
        return log[np.repeat(diary.logged[days], per_day) & self._awake(rate)]

    def _depth(self, random: np.random.Generator, diary: Diary, days: slice) -> Floats:
        """The depth below full, with a row for each day and a column for each sample and for the day's end."""
        duty = self.duty
        hour = np.arange(DAY_S // self.sample_interval_s + 1) * self.sample_interval_s / 3600
        morning, evening = diary.morning_depth[days, None], diary.evening_depth[days, None]
        next_morning = diary.morning_depth[1:][days, None]

        working = np.any([(hour > begins) & (hour <= ends) for begins, ends in duty.discharge_hours], axis=0)
        load = working * np.maximum(random.normal(1, duty.load_roughness, (BLOCK_DAYS, len(hour))), -0.5)
        delivered = np.cumsum(load, axis=1)
        discharged = (evening - morning) * np.clip(delivered / delivered[:, -1:], 0, 1)

        # Constant current until TAPER_DEPTH is left, and then a current that decays until the charger cuts it off.
        needed = evening - next_morning
        unfilled = needed - duty.charge_rate * np.maximum(hour - duty.charge_starts_h, 0)
        taper = np.minimum(needed, TAPER_DEPTH) + 1e-12
        tapered = taper * (1.1 * np.exp(np.minimum(unfilled / taper - 1, 0) / 1.1) - 0.1)
        unfilled = np.where(unfilled > taper, unfilled, np.clip(tapered, 0, needed))
        depth: Floats = morning + discharged - (needed - unfilled)
        return depth

    def _voltage_v(self, soc: Floats, rate: Floats, temperature_c: Floats, resistance: Floats) -> Floats:
        chemistry = CHEMISTRIES[self.duty.chemistry]
        load = (1 - POLARISATION_SHARE) * rate + POLARISATION_SHARE * self._lagged(rate, POLARISATION_S)
        drop_v = chemistry.drop_at_1c_v * load * np.exp(RESISTANCE_PER_C * (temperature_c - 25))
        last_flow = np.maximum.accumulate(np.where(np.abs(rate) > 1e-6, np.arange(len(rate)), 0))
        hysteresis_v = chemistry.hysteresis_v * self._lagged(np.sign(rate[last_flow]), POLARISATION_S)
        open_circuit_v = np.interp(soc, chemistry.soc, chemistry.open_circuit_v)
        voltage_v: Floats = open_circuit_v + hysteresis_v[:, None] + drop_v[:, None] * resistance
        return voltage_v

    def _awake(self, rate: Floats) -> Bools:
        if not self.sleeps:
            return np.ones(len(rate), bool)
        samples_awake = AWAKE_AFTER_S // self.sample_interval_s + 1
        return np.convolve(np.abs(rate) > 1e-6, np.ones(samples_awake))[: len(rate)] > 0

    def _lagged(self, values: Floats, time_constant_s: float) -> Floats:
        kept = np.exp(-self.sample_interval_s / time_constant_s)
        return np.asarray(lfilter([0, 1 - kept], [1, -kept], values))


@dataclass(frozen=True)
class CellStates:
    """The truth about a pack's cells: a column for each cell and, for what changes, a row for each day."""

    soh: Floats
    resistance: Floats
    imbalance: Floats
    sensor_offset_v: Floats
