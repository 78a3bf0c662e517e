"""One simulated pack: the truth about its cells, and what its operator gets to see of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kneecast.arrays import Floats, Records
from kneecast.history import CellHistory, make_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.simulation.ageing import EOL_SOH
from kneecast.simulation.field.cells import PackCell
from kneecast.simulation.field.diary import Diary
from kneecast.simulation.field.logger import BLOCK_DAYS, CellStates, Logger, PackLog
from kneecast.telemetry import make_windows
from kneecast.units import DAY_S

RETIRED_AT_SOH = 0.74
"""A pack stays in service until its weakest cell falls to this health, so that its end of life is seen."""
CHECKUP_ERROR = 0.003


@dataclass(frozen=True, eq=False)
class SimulatedPack:
    """A pack made by `simulate_packs`. Times are Unix seconds, and spans are half-open."""

    pack_id: str
    cells: list[Cell]
    start_s: float
    present_s: float
    """Nothing later than this is logged or checked, unless a later time is asked for."""
    checkup_interval_s: float | None
    """None for a pack that is checked only when new."""
    pack_cells: list[PackCell]
    diary: Diary
    logger: Logger
    logged: bool = True
    """False for a pack whose logs were not kept, and which is known only from its check-ups."""

    @property
    def weak_cell_id(self) -> str | None:
        """The cell that has a defect, if any has."""
        return next(
            (cell.cell_id for cell, own in zip(self.cells, self.pack_cells, strict=True) if own.defect_loss), None
        )

    @cached_property
    def end_s(self) -> float:
        """When the pack is taken out of service, a little after its first cell's end of life."""
        return float(np.floor(min(self.eol_s(RETIRED_AT_SOH).min(), self._day_s[-1])))

    def soh(self, time_s: ArrayLike) -> Floats:
        """Each cell's true capacity over its nominal capacity: a column for each cell, and a row for each time."""
        time_s = np.asarray(time_s, float)
        return np.stack([np.interp(time_s, self._day_s, soh) for soh in self._states.soh.T], axis=-1)

    def cycles(self, time_s: float) -> float:
        """The equivalent full cycles that the pack has truly delivered by `time_s`."""
        return float(np.interp(time_s, self._day_s[1:], np.cumsum(self.diary.cycles), left=0))

    def eol_s(self, eol_soh: float = EOL_SOH, *, use_factor: float = 1.0, from_s: float = 0.0) -> Floats:
        """When each cell truly falls to `eol_soh`, if the pack's use is multiplied by `use_factor` from `from_s` on.

        The pack's own end of life is the least of these. A cell that outlasts four typical lives gets infinity.
        """
        wear_s = self.diary.wear_s(self.logger.duty, np.where(self._day_s[:-1] >= from_s, use_factor, 1.0))
        return np.array([np.interp(-eol_soh, -cell.soh(wear_s), self._day_s, right=np.inf) for cell in self.pack_cells])

    def records(self, at_s: float) -> list[Cell]:
        """`cells` as their operator would describe them at `at_s`: retired, once `end_s` has come."""
        if at_s < self.end_s:
            return self.cells
        return [cell.model_copy(update={"retired_at_s": self.end_s}) for cell in self.cells]

    def log(self, from_s: float = -math.inf, until_s: float | None = None) -> PackLog:
        """What its BMS logged from `from_s` until `until_s`, or until the present."""
        until_s = self._last_s(until_s)
        from_s = min(max(from_s, self.start_s), until_s) if self.logged else until_s
        first, last = (int((edge_s - self.start_s) // (BLOCK_DAYS * DAY_S)) for edge_s in (from_s, until_s))
        last = min(last, len(self.diary.logged) // BLOCK_DAYS - 1)
        numbers = range(min(first, last), last + 1)
        log = PackLog.joined([self.logger.block(number, self.start_s, self.diary, self._states) for number in numbers])
        return log[(log.time_s >= from_s) & (log.time_s < until_s)]

    def readings(self, from_s: float = -math.inf, until_s: float | None = None) -> list[Records]:
        """Each cell's check-ups in the same span, as READING records with an error of 0.3%."""
        time_s = np.arange(self.start_s, self.end_s, self.checkup_interval_s or self.end_s)
        error = np.random.default_rng([self.logger.seed, 0, 1]).normal(0, CHECKUP_ERROR, (len(time_s), len(self.cells)))
        capacity_ah = np.round(self.logger.duty.nominal_capacity_ah * self.soh(time_s) * (1 + error), 3)
        inside = (time_s >= from_s) & (time_s < self._last_s(until_s))
        return [make_readings(time_s[inside], own) for own in capacity_ah[inside].T]

    def histories(self, until_s: float | None = None, *, checkups: bool = True) -> list[CellHistory]:
        """Each cell's record, windows and (if `checkups`) check-ups, as known at `until_s` or at the present."""
        log, last_s = self.log(until_s=until_s), self._last_s(until_s)
        readings = self.readings(until_s=until_s if checkups else self.start_s)
        windows = Log(make_windows(log.samples()))
        return [
            CellHistory(cell, readings[position], windows, position=str(position + 1))
            for position, cell in enumerate(self.records(last_s))
        ]

    def _last_s(self, until_s: float | None) -> float:
        return min(max(self.present_s if until_s is None else until_s, self.start_s), self.end_s)

    @cached_property
    def _day_s(self) -> Floats:
        return self.start_s + np.arange(len(self.diary.morning_depth), dtype=float) * DAY_S

    @cached_property
    def _states(self) -> CellStates:
        wear_s = self.diary.wear_s(self.logger.duty)
        return CellStates(
            soh=np.column_stack([cell.soh(wear_s) for cell in self.pack_cells]),
            resistance=np.column_stack([cell.resistance(wear_s) for cell in self.pack_cells]),
            imbalance=np.array([cell.imbalance for cell in self.pack_cells]),
            sensor_offset_v=np.array([cell.sensor_offset_v for cell in self.pack_cells]),
        )
