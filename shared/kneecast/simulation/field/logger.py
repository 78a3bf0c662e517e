"""What a simulated pack's battery management system (BMS) logs.

The log is made in blocks of days, each with its own seed, so that a span has the same values however it is cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from kneecast.arrays import Bools, Floats
from kneecast.simulation.field.bms import Bms, Corrections
from kneecast.simulation.field.diary import Diary, arrhenius
from kneecast.simulation.field.duties import CHEMISTRIES, Duty
from kneecast.simulation.field.working_day import depth_through_days
from kneecast.telemetry import Samples, pack_samples
from kneecast.units import DAY_S

BLOCK_DAYS = 28
POLARISATION_S, POLARISATION_SHARE = 1200, 0.4
"""This share of the voltage drop builds up, and relaxes, with this time constant."""
CONDUCTION_ACTIVATION_K = 2200
"""A cell's resistance falls by about 2.5% for each degree of warmth."""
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
    def empty(cls, cells: int) -> "PackLog":
        return cls(np.empty(0), np.empty(0), np.empty(0), np.empty(0), np.empty((0, cells)))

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
class CellStates:
    """The truth about a pack's cells, with a row for each day of its service and a column for each cell."""

    soh: Floats
    imbalance: Floats
    """The charge that a cell lacks when the pack is full, over the nominal capacity."""
    resistance: Floats
    """Over that of a new cell of its kind, at the same temperature."""
    connection: Floats
    """The resistance of a bad connection between a cell's voltage taps, over that of a new cell at 25 °C."""

    @cached_property
    def usable(self) -> Floats:
        """What the pack delivers from when its first cell is full until its first is empty, over the nominal."""
        return np.asarray((self.soh - self.imbalance).min(axis=1))


@dataclass(frozen=True)
class Service:
    """All that a pack's log is made from, worked out day by day for its whole service."""

    start_s: float
    diary: Diary
    cells: CellStates
    corrections: Corrections
    sensor_offset_v: Floats


@dataclass(frozen=True)
class Logger:
    """Turns a pack's days into samples, through an equivalent circuit and the sensors of its BMS."""

    duty: Duty
    sample_interval_s: int
    sleeps: bool
    bms: Bms

    def block(self, number: int, service: Service) -> PackLog:
        """The log of the `number`th block of days."""
        random, diary = np.random.default_rng([self.bms.seed, number]), service.diary
        days = slice(number * BLOCK_DAYS, (number + 1) * BLOCK_DAYS)
        per_day = DAY_S // self.sample_interval_s
        age_s = days.start * DAY_S + np.arange(BLOCK_DAYS * per_day, dtype=float) * self.sample_interval_s

        depth_at_edges = depth_through_days(random, self.duty, diary, days, per_day)
        depth = depth_at_edges[:, :-1].ravel()
        # The mean current until the next sample, in nominal capacities an hour, so that it integrates exactly.
        rate = -np.diff(depth_at_edges).ravel() * 3600 / self.sample_interval_s
        warming_c = WARMING_AT_1C * self._lagged(rate**2, WARMING_S)
        temperature_c = np.repeat(diary.temperature_c[days], per_day) + warming_c
        # The voltage is the mean over the same time as the current.
        mean_depth = (depth + depth_at_edges[:, 1:].ravel()) / 2
        voltage_v = self._voltage_v(mean_depth, rate, temperature_c, service.cells, days)

        kept = np.repeat(diary.logged[days], per_day) & self._awake(rate)
        rate, voltage_v = rate[kept], voltage_v[kept]
        measured_rate = rate * self.bms.current_gain + self.bms.current_offset + random.normal(0, 0.001, len(rate))
        temperature_c = temperature_c[kept] + random.normal(0, 0.2, len(rate))
        voltage_v += service.sensor_offset_v
        voltage_v += random.normal(0, 0.001, voltage_v.shape)
        return PackLog(
            time_s=service.start_s + age_s[kept],
            current_a=np.round(measured_rate * self.duty.nominal_capacity_ah, 1),
            temperature_c=np.round(temperature_c),
            soc_percent=np.round(100 * self.bms.soc(service.corrections, age_s[kept], depth[kept])),
            cell_voltage_v=voltage_v.round(3, out=voltage_v),
        )

    def _voltage_v(self, depth: Floats, rate: Floats, temperature_c: Floats, cells: CellStates, days: slice) -> Floats:
        """The true voltages, with a row for each sample and a column for each cell."""
        chemistry = CHEMISTRIES[self.duty.chemistry]
        load = (1 - POLARISATION_SHARE) * rate + POLARISATION_SHARE * self._lagged(rate, POLARISATION_S)
        drop_v = chemistry.drop_at_1c_v * load / arrhenius(temperature_c, CONDUCTION_ACTIVATION_K)
        last_flow = np.maximum.accumulate(np.where(np.abs(rate) > 1e-6, np.arange(len(rate)), 0))
        hysteresis_v = chemistry.hysteresis_v * self._lagged(np.sign(rate[last_flow]), POLARISATION_S)

        # The axes below are the day, the sample of the day, and the cell.
        def by_day(samples: Floats) -> Floats:
            return samples.reshape(BLOCK_DAYS, -1, 1)

        soc = 1 - (by_day(depth) + cells.imbalance[days, None]) / cells.soh[days, None]
        voltage_v: Floats = np.interp(soc, chemistry.soc, chemistry.open_circuit_v)
        voltage_v += by_day(hysteresis_v)
        voltage_v += by_day(drop_v) * cells.resistance[days, None]
        if cells.connection[days].any():  # metal on metal: it neither lags nor eases with warmth
            voltage_v += by_day(chemistry.drop_at_1c_v * rate) * cells.connection[days, None]
        return voltage_v.reshape(len(rate), -1)

    def _awake(self, rate: Floats) -> Bools:
        if not self.sleeps:
            return np.ones(len(rate), bool)
        samples_awake = AWAKE_AFTER_S // self.sample_interval_s + 1
        return np.convolve(np.abs(rate) > 1e-6, np.ones(samples_awake))[: len(rate)] > 0

    def _lagged(self, values: Floats, time_constant_s: float) -> Floats:
        kept = np.exp(-self.sample_interval_s / time_constant_s)
        return np.asarray(lfilter([0, 1 - kept], [1, -kept], values))
