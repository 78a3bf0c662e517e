"""A fleet of simulated cells that differ in how they are charged, where they sit, and by chance."""

import math

import numpy as np

from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.messages.inputs import check_id
from kneecast.simulation.ageing import Ageing
from kneecast.simulation.cell import NOMINAL_CAPACITY_AH, SimulatedCell
from kneecast.units import DAY_S

CELLS_PER_PACK = 4
FEWEST_SAMPLES_PER_CYCLE = 24
MOST_SAMPLES_PER_LIFE = 5_000_000
"""A whole life is computed at once, so this bounds the memory."""


def simulate_fleet(
    cells: int = 40,
    *,
    seed: int = 0,
    typical_life_days: float = 30.0,
    sample_interval_s: float = 120.0,
    checkup_interval_s: float = DAY_S / 2,
    stagger_days: float = 0.0,
    start_s: float = 0.0,
    cohort: str = "simulated",
    id_prefix: str = "sim",
) -> list[SimulatedCell]:
    """Cells that enter service one by one, evenly from `start_s` until `stagger_days` later.

    They cycle every 4 hours, or every 12 if the typical life is over 120 days. Nothing is computed until a cell is
    asked for data. `history` accepts any sample interval, but the services count a gap after about five minutes.

    Args:
        cells: How many cells there are. Each four in turn share a pack.
        seed: The same seed gives the same fleet.
        typical_life_days: The life of a cell at an average charging rate and temperature.
        sample_interval_s: The time between samples of telemetry.
        checkup_interval_s: The time between capacity readings.
        stagger_days: The cells enter service evenly over this time.
        start_s: When the first does: 0 for a lab clock, or Unix seconds for calendar dates.
        cohort: The cells' cohort.
        id_prefix: How the ids of cells and packs start.

    >>> cell = simulate_fleet(cells=8, seed=1)[7]
    >>> cell.cell.cell_id, cell.cell.simulated, len(cell.samples(0, 3600))
    ('sim-007', True, 30)
    """
    cycle_s = 3600 * (4 if typical_life_days <= 120 else 12)
    longest_interval_s = cycle_s / FEWEST_SAMPLES_PER_CYCLE
    check_ranges(
        ("cells", cells, 1, 1_000_000),
        ("seed", seed, 0, math.inf),
        ("typical_life_days", typical_life_days, 2, 36_500),
        (
            "sample_interval_s",
            sample_interval_s,
            max(1, typical_life_days * DAY_S / MOST_SAMPLES_PER_LIFE),
            longest_interval_s,
        ),
        ("checkup_interval_s", checkup_interval_s, 60, 1e10),
        ("stagger_days", stagger_days, 0, 36_500),
        ("start_s", start_s, 0, 4e9),
    )
    check_ids(cohort=cohort, id_prefix=f"{id_prefix}-pack-{cells:02d}")

    fleet = []
    for number in range(cells):
        pack = number // CELLS_PER_PACK
        random = np.random.default_rng([seed, 0, number])
        ambient_c = float(np.random.default_rng([seed, 1, pack]).uniform(21, 29) + random.normal(0, 0.5))
        charge_rate = float(np.exp(random.uniform(-0.4, 0.4)))
        started_at_s = start_s + round(stagger_days * DAY_S * number / cells)
        record = Cell(
            cell_id=f"{id_prefix}-{number:03d}",
            cohort=cohort,
            pack_id=f"{id_prefix}-pack-{pack:02d}",
            nominal_capacity_ah=NOMINAL_CAPACITY_AH,
            started_at_s=started_at_s,
            labels={"simulated": "true"},
        )
        fleet.append(
            SimulatedCell(
                cell=record,
                start_s=started_at_s,
                ageing=Ageing.draw(random, typical_life_days * DAY_S, charge_rate, ambient_c),
                charge_rate=charge_rate,
                ambient_c=ambient_c,
                new_drop_v=float(0.11 * random.lognormal(0, 0.04)),
                sample_interval_s=float(sample_interval_s),
                samples_per_cycle=round(cycle_s / sample_interval_s),
                checkup_interval_s=float(checkup_interval_s),
                noise_seed=int(random.integers(2**62)),
            )
        )
    return fleet


def check_ranges(*limits: tuple[str, float, float, float]) -> None:
    """Raise BadInput unless each named value lies between the least and the most that follow it."""
    for name, value, least, most in limits:
        if not least <= value <= most:
            raise BadInput(f"{name} must be from {least:,.0f} to {most:,.0f}, not {value:g}")


def check_ids(**longest_ids: str) -> None:
    """Raise BadInput, naming the argument, unless the longest id that each argument leads to is valid."""
    for name, text in longest_ids.items():
        try:
            check_id(text)
        except ValueError as error:
            raise BadInput(f"{name}: {error}") from None
