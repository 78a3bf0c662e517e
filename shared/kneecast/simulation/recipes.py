"""The fleets that `kneecast simulate` makes: cells of every age, up to the present.

A recipe's text is kept in a label of its cells, so that a later run can tell whether it has the same fleet.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from kneecast.errors import BadInput
from kneecast.simulation.cell import SimulatedCell
from kneecast.simulation.field import SimulatedPack, simulate_packs
from kneecast.simulation.field.diary import YEAR_DAYS
from kneecast.simulation.field.fleet import FAULT_SHARE
from kneecast.simulation.fleet import CELLS_PER_PACK, simulate_fleet
from kneecast.simulation.folder import write_folder, write_pack_folder
from kneecast.units import DAY_S

STAGGER_LIVES = 2
"""Cells entered service over this many typical lives, so about half have died and a model can be trained."""
OLDEST_PACK_LIVES = 1.5
"""The oldest pack entered service this many typical lives ago, for the same reason."""
EARLIER_PACK_LIVES = (2.4, 1.3)
"""The packs of an earlier generation entered service between so many typical lives ago, so nearly all have ended."""
CHECKUPS_IN_A_LIFE = 16
"""In a fleet of two generations, since the earlier one's knees must show in its check-ups alone."""

Track = Callable[[Sequence[Any]], Iterable[Any]]
"""Passes a fleet through, showing progress."""


@dataclass(frozen=True)
class LabRecipe:
    """Fully cycled cells. A folder gets their whole lives."""

    cells: int = 40
    seed: int = 0
    typical_life_days: float = 30
    sample_interval_s: float = 120
    cohort: str = "simulated"
    id_prefix: str = "sim"

    def __str__(self) -> str:
        return (
            f"{self.cells} cells, seed {self.seed}, {self.typical_life_days:g} days, "
            f"a sample every {self.sample_interval_s:g} s"
        )

    @property
    def cell_count(self) -> int:
        return self.cells

    def ending_at(self, now_s: float) -> list[SimulatedCell]:
        self._make(cells=1)  # names a wrong option before a start is worked out from it
        stagger_days = STAGGER_LIVES * self.typical_life_days
        return self._make(stagger_days=stagger_days, start_s=int(now_s) - round(stagger_days * DAY_S))

    def write(self, folder: Path, track: Track) -> None:
        write_folder(track(self._make()), folder)

    def _make(self, **changes: Any) -> list[SimulatedCell]:
        checkup_interval_s = min(self.typical_life_days / 60, 30) * DAY_S
        return simulate_fleet(checkup_interval_s=checkup_interval_s, **asdict(self) | changes)


@dataclass(frozen=True)
class FieldRecipe:
    """Packs in daily use. A folder gets their data until now."""

    duty: str
    cells: int | None = None
    packs: int = 12
    seed: int = 0
    typical_life_days: float = 4 * YEAR_DAYS
    sample_interval_s: float = 300
    cohort: str | None = None
    id_prefix: str | None = None
    earlier_packs: int = 0
    """The packs of an earlier generation, known only from their check-ups. They come first in the fleet."""
    fault_share: float = FAULT_SHARE
    whole_pack_tests: bool = False

    def __str__(self) -> str:
        return (
            f"{self.packs} packs of {self.duty}, {self.cell_count} cells, seed {self.seed}, "
            f"{self.typical_life_days:g} days, a sample every {self.sample_interval_s:g} s"
            + f", {self.earlier_packs} earlier packs" * bool(self.earlier_packs)
            + f", faults in {self.fault_share:g}" * (self.fault_share != FAULT_SHARE)
            + ", tested whole" * self.whole_pack_tests
        )

    @property
    def cell_count(self) -> int:
        return self._cells_per_pack * (self.packs + self.earlier_packs)

    @property
    def _cells_per_pack(self) -> int:
        if self.cells is None:
            return CELLS_PER_PACK
        if self.cells % self.packs:
            raise BadInput(f"{self.cells} cells cannot be shared evenly among {self.packs} packs; give --packs")
        return self.cells // self.packs

    def ending_at(self, now_s: float) -> list[SimulatedPack]:
        if not self.earlier_packs:
            return self._generation(now_s, self.packs, (OLDEST_PACK_LIVES, 0), self.seed, self.id_prefix)
        checked = {"checked_share": 1, "checkup_interval_days": self.typical_life_days / CHECKUPS_IN_A_LIFE}
        prefix = self.id_prefix or f"sim-{self.duty}"
        present = self._generation(now_s, self.packs, (1, 0.1), self.seed, prefix, **checked)
        earlier = self._generation(
            now_s, self.earlier_packs, EARLIER_PACK_LIVES, self.seed + 1, f"{prefix}-old", **checked
        )
        return [replace(pack, logged=False) for pack in earlier] + present

    def _generation(
        self, now_s: float, packs: int, lives_ago: tuple[float, float], seed: int, id_prefix: str | None, **more: Any
    ) -> list[SimulatedPack]:
        life_years = self.typical_life_days / YEAR_DAYS
        return simulate_packs(
            self.duty,
            packs,
            cells_per_pack=self._cells_per_pack,
            seed=seed,
            years=lives_ago[0] * life_years,
            stagger_years=(lives_ago[0] - lives_ago[1]) * life_years,
            present_s=now_s,
            typical_life_years=life_years,
            sample_interval_s=self.sample_interval_s,
            fault_share=self.fault_share,
            whole_pack_tests=self.whole_pack_tests,
            cohort=self.cohort,
            id_prefix=id_prefix,
            **more,
        )

    def write(self, folder: Path, track: Track) -> None:
        write_pack_folder(track(self.ending_at(time.time())), folder)
