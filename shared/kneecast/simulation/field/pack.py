"""One simulated pack: the truth about its cells, and what its operator gets to see of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kneecast.arrays import Floats, Records
from kneecast.errors import BadInput
from kneecast.history import CellHistory, make_readings, with_pack_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.simulation.ageing import EOL_SOH
from kneecast.simulation.field.balance import Balance
from kneecast.simulation.field.cells import PackCells
from kneecast.simulation.field.diary import Diary
from kneecast.simulation.field.duties import CHEMISTRIES
from kneecast.simulation.field.faults import Fault, size_by_day
from kneecast.simulation.field.logger import BLOCK_DAYS, CellStates, Logger, PackLog, Service
from kneecast.simulation.field.resistance import Resistance
from kneecast.telemetry import make_windows
from kneecast.units import DAY_S

RETIRED_AT_SOH = 0.74
"""A pack stays in service until its weakest cell falls to this health, so that its end of life is seen."""
RESERVE = 0.04
"""The BMS ends a day's work when this share of the pack's usable capacity is left."""
CHECKUP_ERROR, PACK_TEST_ERROR = 0.003, 0.008
_BLOCK_S = BLOCK_DAYS * DAY_S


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
    whole_pack_tests: bool
    """Whether its check-ups are `pack_tests`. If not, they are each cell's `readings`."""
    fault: Fault | None
    """The one fault of its life, which may be over or still to come."""
    pack_cells: PackCells
    resistance_law: Resistance
    balance: Balance
    diary: Diary
    """The work that is asked of it, which sets its wear."""
    logger: Logger
    logged: bool = True
    """False for a pack whose logs were not kept, and which is known only from its check-ups."""
    _latest_block: dict[int, PackLog] = field(default_factory=dict, init=False, repr=False)
    """A live stream asks for a little more of the same block every second."""

    def __post_init__(self) -> None:
        if self.fault and self.fault.position not in (None, *range(len(self.cells))):
            raise BadInput(f"a fault's position must be from 0 to {len(self.cells) - 1}, not {self.fault.position}")

    # The truth

    @property
    def weak_cell_id(self) -> str | None:
        """The cell that has a defect, if any has."""
        defect_loss = self.pack_cells.defect_loss
        return self.cells[defect_loss.argmax()].cell_id if defect_loss.any() else None

    @cached_property
    def end_s(self) -> float:
        """When the pack is taken out of service, a little after its first cell's end of life."""
        return float(np.floor(min(self.eol_s(RETIRED_AT_SOH).min(), self._day_s[-1])))

    def soh(self, time_s: ArrayLike) -> Floats:
        """Each cell's true capacity over its nominal capacity: a column for each cell, and a row for each time."""
        wear_s = np.interp(np.asarray(time_s, float), self._day_s, self._wear_s)
        return self.pack_cells.soh(np.expand_dims(wear_s, -1))

    def imbalance(self, time_s: ArrayLike) -> Floats:
        """The charge that each cell lacks when the pack is full, over the nominal capacity; shaped like `soh`."""
        return self._on_day(self._states.imbalance, time_s)

    def resistance(self, time_s: ArrayLike) -> Floats:
        """Each cell's resistance over that of a new one of its kind, without its connections; shaped like `soh`."""
        return self._on_day(self._states.resistance, time_s)

    def usable_ah(self, time_s: ArrayLike) -> Floats:
        """What the pack can deliver: its weakest cell's capacity, less what imbalance hides."""
        return self.logger.duty.nominal_capacity_ah * self._on_day(self._states.usable, time_s)

    def believed_ah(self, time_s: ArrayLike) -> Floats:
        """The capacity that its BMS counts SOC against."""
        last = self._service.corrections.last_at(np.asarray(time_s, float) - self.start_s)
        return self.logger.duty.nominal_capacity_ah * last.capacity

    def cycles(self, time_s: float) -> float:
        """The equivalent full cycles that the pack has truly delivered by `time_s`."""
        return float(np.interp(time_s, self._day_s[1:], np.cumsum(self._service.diary.cycles), left=0))

    def eol_s(self, eol_soh: float = EOL_SOH, *, use_factor: float = 1.0, from_s: float = 0.0) -> Floats:
        """When each cell truly falls to `eol_soh`, if the pack's use is multiplied by `use_factor` from `from_s` on.

        The pack's own end of life is the least of these. A cell that outlasts four typical lives gets infinity.
        """
        wear_s = self.diary.wear_s(self.logger.duty, np.where(self._day_s[:-1] >= from_s, use_factor, 1.0))
        return np.asarray(np.interp(self.pack_cells.wear_at(eol_soh, wear_s[-1]), wear_s, self._day_s, right=np.inf))

    # What its operator sees

    def records(self, at_s: float) -> list[Cell]:
        """`cells` as their operator would describe them at `at_s`: retired, once `end_s` has come."""
        if at_s < self.end_s:
            return self.cells
        return [cell.model_copy(update={"retired_at_s": self.end_s}) for cell in self.cells]

    def log(self, from_s: float = -math.inf, until_s: float | None = None) -> PackLog:
        """What its BMS logged from `from_s` until `until_s`, or until the present."""
        return PackLog.joined([PackLog.empty(len(self.cells)), *self.log_in_parts(from_s, until_s)])

    def log_in_parts(self, from_s: float = -math.inf, until_s: float | None = None) -> Iterator[PackLog]:
        """The same log, four weeks at most at a time, so that years of a large pack need little memory."""
        from_s, until_s = max(from_s, self.start_s), self._last_s(until_s)
        if not self.logged or from_s >= until_s:
            return
        for number in range(int((from_s - self.start_s) // _BLOCK_S), math.ceil((until_s - self.start_s) / _BLOCK_S)):
            block = self._block(number)
            if len(part := block[(block.time_s >= from_s) & (block.time_s < until_s)]):
                yield part

    def readings(self, from_s: float = -math.inf, until_s: float | None = None) -> list[Records]:
        """Each cell's own check-ups in the same span, as READING records with an error of 0.3%."""
        time_s = self._checkup_s[:0] if self.whole_pack_tests else self._checkup_s
        random = np.random.default_rng([self.logger.bms.seed, 0, 1])
        error = random.normal(0, CHECKUP_ERROR, (len(time_s), len(self.cells)))
        capacity_ah = np.round(self.logger.duty.nominal_capacity_ah * self.soh(time_s) * (1 + error), 3)
        inside = (time_s >= from_s) & (time_s < self._last_s(until_s))
        return [make_readings(time_s[inside], own) for own in capacity_ah[inside].T]

    def pack_tests(self, from_s: float = -math.inf, until_s: float | None = None) -> Records:
        """The tests of the whole pack in the same span, as READING records of `usable_ah` with an error of 0.8%."""
        if not self.whole_pack_tests:
            return make_readings()
        time_s = self._checkup_s
        error = np.random.default_rng([self.logger.bms.seed, 0, 3]).normal(0, PACK_TEST_ERROR, len(time_s))
        capacity_ah = np.round(self.usable_ah(time_s) * (1 + error), 1)
        inside = (time_s >= from_s) & (time_s < self._last_s(until_s))
        return make_readings(time_s[inside], capacity_ah[inside])

    def histories(self, until_s: float | None = None, *, checkups: bool = True) -> list[CellHistory]:
        """Each cell's record, windows and (if `checkups`) check-ups, as known at `until_s` or at the present."""
        log, last_s = self.log(until_s=until_s), self._last_s(until_s)
        until_s = until_s if checkups else self.start_s
        of_pack, windows = self.pack_tests(until_s=until_s), Log(make_windows(log.samples()))
        records = self.records(last_s)
        own = self.readings(until_s=until_s)
        readings = [with_pack_readings(*one, of_pack) for one in zip(records, own, strict=True)]
        return [
            CellHistory(cell, readings[position], windows, position=str(position + 1), pack_readings=of_pack)
            for position, cell in enumerate(records)
        ]

    def _last_s(self, until_s: float | None) -> float:
        return min(max(self.present_s if until_s is None else until_s, self.start_s), self.end_s)

    def _block(self, number: int) -> PackLog:
        if number not in self._latest_block:
            self._latest_block.clear()
            self._latest_block[number] = self.logger.block(number, self._service)
        return self._latest_block[number]

    def _on_day(self, daily: Floats, time_s: ArrayLike) -> Floats:
        day = (np.clip(np.asarray(time_s, float), self.start_s, self.end_s) - self.start_s) // DAY_S
        return np.asarray(daily.take(day.astype(int), axis=0, mode="clip"))

    @cached_property
    def _checkup_s(self) -> Floats:
        return np.arange(self.start_s, self.end_s, self.checkup_interval_s or self.end_s)

    @cached_property
    def _day_s(self) -> Floats:
        return self.start_s + np.arange(len(self.diary.morning_depth), dtype=float) * DAY_S

    @cached_property
    def _wear_s(self) -> Floats:
        return self.diary.wear_s(self.logger.duty)

    @cached_property
    def _states(self) -> CellStates:
        days = BLOCK_DAYS * math.ceil((self.end_s - self.start_s) / _BLOCK_S)
        day_s, chemistry = self._day_s[:days], CHEMISTRIES[self.logger.duty.chemistry]
        soh = self.soh(day_s)
        imbalance = self.balance.by_day(self.pack_cells.new_imbalance, self.diary, chemistry, self.fault, day_s)
        return CellStates(
            soh=soh,
            imbalance=np.minimum(imbalance, soh),
            resistance=self.resistance_law.by_day(self.diary, days),
            connection=size_by_day(self.fault, "connection", day_s, len(self.cells)),
        )

    @cached_property
    def _service(self) -> Service:
        diary = self.diary.limited_to((1 - RESERVE) * self._states.usable)
        corrections = self.logger.bms.corrections(self.logger.duty, diary, self._states.usable)
        return Service(self.start_s, diary, self._states, corrections, self.pack_cells.sensor_offset_v)
