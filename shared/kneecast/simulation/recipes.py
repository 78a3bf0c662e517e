"""The fleets that `kneecast simulate` makes: cells of every age, up to the present.

A recipe's text is kept in a label of its cells, so that a later run can tell whether it has the same fleet.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from kneecast.errors import BadInput
from kneecast.simulation.cell import SimulatedCell
from kneecast.simulation.field import SimulatedPack, simulate_packs
from kneecast.simulation.field.diary import YEAR_DAYS
from kneecast.simulation.fleet import CELLS_PER_PACK, simulate_fleet
from kneecast.simulation.folder import write_folder, write_pack_folder
from kneecast.units import DAY_S

STAGGER_LIVES = 2
"""Cells entered service over this many typical lives, so about half have died and a model can be trained."""
OLDEST_PACK_LIVES = 1.5
"""The oldest pack entered service this many typical lives ago, for the same reason."""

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

    def __str__(self) -> str:
        return (
            f"{self.packs} packs of {self.duty}, {self.cell_count} cells, seed {self.seed}, "
            f"{self.typical_life_days:g} days, a sample every {self.sample_interval_s:g} s"
        )

    @property
    def cell_count(self) -> int:
        return CELLS_PER_PACK * self.packs if self.cells is None else self.cells

    def ending_at(self, now_s: float) -> list[SimulatedPack]:
        if self.cell_count % self.packs:
            raise BadInput(f"{self.cell_count} cells cannot be shared evenly among {self.packs} packs; give --packs")
        life_years = self.typical_life_days / YEAR_DAYS
        return simulate_packs(
            self.duty,
            self.packs,
            cells_per_pack=self.cell_count // self.packs,
            seed=self.seed,
            years=OLDEST_PACK_LIVES * life_years,
            stagger_years=OLDEST_PACK_LIVES * life_years,
            present_s=now_s,
            typical_life_years=life_years,
            sample_interval_s=self.sample_interval_s,
            cohort=self.cohort,
            id_prefix=self.id_prefix,
        )

    def write(self, folder: Path, track: Track) -> None:
        write_pack_folder(track(self.ending_at(time.time())), folder)
