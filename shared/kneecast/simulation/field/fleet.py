"""A fleet of simulated packs that entered service over some years."""

import math
from dataclasses import replace

import numpy as np

from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.simulation.field.balance import Balance
from kneecast.simulation.field.bms import Bms
from kneecast.simulation.field.cells import PackCells
from kneecast.simulation.field.diary import YEAR_DAYS, Diary
from kneecast.simulation.field.duties import CHEMISTRIES, DUTIES
from kneecast.simulation.field.faults import FAULT_KINDS, Fault
from kneecast.simulation.field.logger import BLOCK_DAYS, Logger
from kneecast.simulation.field.pack import SimulatedPack
from kneecast.simulation.field.resistance import Resistance
from kneecast.simulation.fleet import check_ids, check_ranges
from kneecast.telemetry.positions import cell_id_at, digits_for, numbered
from kneecast.units import DAY_S

DEFAULT_PRESENT_S = 1_767_225_600
"""The start of 2026."""
DIARY_LIVES = 4
"""The truth is known for this many typical lives, which covers a pack at a quarter of its usual use."""
MOST_CELLS_PER_PACK = 500
FAULT_SHARE = 0.3
SITES = ("north", "south", "harbour")


def simulate_packs(
    duty: str = "buses",
    packs: int = 12,
    *,
    cells_per_pack: int = 4,
    seed: int = 0,
    years: float = 3.0,
    stagger_years: float = 1.0,
    present_s: float = DEFAULT_PRESENT_S,
    typical_life_years: float = 4.0,
    calendar_share: float | None = None,
    chemistry: str | None = None,
    soc_against_nameplate: bool | None = None,
    weak_share: float = 0.15,
    fault_share: float = FAULT_SHARE,
    fault_kind: str | None = None,
    whole_pack_tests: bool = False,
    checked_share: float = 0.75,
    checkup_interval_days: float = 182.0,
    sample_interval_s: float = 300,
    cohort: str | None = None,
    id_prefix: str | None = None,
) -> list[SimulatedPack]:
    """Packs of series cells in daily use. No telemetry is computed until a pack is asked for it.

    Args:
        duty: `buses`, `vans` or `storage`. It sets the working day, and each default below that is None.
        packs: How many packs there are.
        cells_per_pack: How many cells each has in series, up to 500.
        seed: The same seed gives the same fleet.
        years: The age of the oldest pack at `present_s`.
        stagger_years: The packs enter service evenly over this time.
        present_s: Where the data ends, in Unix seconds.
        typical_life_years: The life of a sound cell in average use.
        calendar_share: The share of ageing that comes from time, from 0 to 1. The rest comes from throughput.
        chemistry: `nmc`, or `lfp`, whose voltage is flat.
        soc_against_nameplate: Whether the BMS counts SOC against the nominal capacity, and never relearns it.
        weak_share: The chance that a pack has a weak cell.
        fault_share: The chance that a pack has a fault at some time in its life.
        fault_kind: `short`, `connection` or `balancer`; by default, any of them.
        whole_pack_tests: Whether a check-up tests only the whole pack, as an operator's does, and not each cell.
        checked_share: The share of packs that have regular check-ups. The others are checked only when new.
        checkup_interval_days: The time between those check-ups.
        sample_interval_s: The time between samples. It must divide an hour.
        cohort: The cells' cohort; by default `simulated-` and the duty.
        id_prefix: How the ids of packs and cells start; by default `sim-` and the duty.

    >>> pack = simulate_packs("vans", packs=2, years=1, stagger_years=0.5)[1]
    >>> pack.pack_id, pack.cells[0].cell_id, pack.cells[0].simulated
    ('sim-vans-01', 'sim-vans-01-01', True)
    >>> pack.log().cell_voltage_v.shape[1], bool(pack.eol_s().min() > pack.present_s)
    (4, True)
    """
    for name, choice, known in (
        ("duty", duty, DUTIES),
        ("chemistry", chemistry or "nmc", CHEMISTRIES),
        ("fault_kind", fault_kind or "short", FAULT_KINDS),
    ):
        if choice not in known:
            raise BadInput(f"{name} must be one of {', '.join(known)}, not {choice!r}")
    usual = DUTIES[duty]
    work = replace(
        usual,
        chemistry=chemistry or usual.chemistry,
        calendar_share=usual.calendar_share if calendar_share is None else calendar_share,
        soc_against_nameplate=usual.soc_against_nameplate if soc_against_nameplate is None else soc_against_nameplate,
    )
    check_ranges(
        ("packs", packs, 1, 2000),
        ("cells_per_pack", cells_per_pack, 1, MOST_CELLS_PER_PACK),
        ("seed", seed, 0, math.inf),
        ("present_s", present_s, 1e9, 4e9),
        ("typical_life_years", typical_life_years, 1, 30),
        ("years", years, 0, 30),
        ("stagger_years", stagger_years, 0, 30),
        ("calendar_share", work.calendar_share, 0, 1),
        ("weak_share", weak_share, 0, 1),
        ("fault_share", fault_share, 0, 1),
        ("checked_share", checked_share, 0, 1),
        ("checkup_interval_days", checkup_interval_days, 1, 36_500),
        ("sample_interval_s", sample_interval_s, 30, 900),
    )
    if 3600 % sample_interval_s or sample_interval_s % 1:
        raise BadInput(f"sample_interval_s must divide an hour, and {sample_interval_s:g} does not")
    cohort, id_prefix = cohort or f"simulated-{duty}", id_prefix or f"sim-{duty}"
    check_ids(cohort=cohort, id_prefix=f"{id_prefix}-{packs:02d}-{cells_per_pack:02d}")

    diary_days = BLOCK_DAYS * math.ceil(DIARY_LIVES * typical_life_years * YEAR_DAYS / BLOCK_DAYS)
    life_days = typical_life_years * YEAR_DAYS
    fleet, positions = [], numbered(cells_per_pack)
    for number in range(packs):
        random = np.random.default_rng([seed, list(DUTIES).index(duty), number])
        first_day = present_s // DAY_S - round((years - stagger_years * number / packs) * YEAR_DAYS)
        start_s = float(first_day * DAY_S + work.day_starts_h * 3600)
        pack_id = f"{id_prefix}-{number:02d}"
        records = [
            Cell(
                cell_id=cell_id,
                cohort=cohort,
                pack_id=pack_id,
                nominal_capacity_ah=work.nominal_capacity_ah,
                started_at_s=start_s,
                labels={"simulated": "true", "site": SITES[number % len(SITES)]},
            )
            for cell_id in (cell_id_at(pack_id, one, digits_for(positions)) for one in positions)
        ]
        sleeps = random.random() < work.sleeping_logger_share
        bms = Bms(
            current_gain=random.normal(1, 0.005),
            current_offset=random.normal(0, 0.0008),
            seed=int(random.integers(2**62)),
        )
        weak = random.random() < weak_share
        pack_cells = PackCells.draw(random, cells_per_pack, life_days * DAY_S, weak)
        diary = Diary.draw(random, work, start_s, diary_days)
        resistance = Resistance.draw(random, pack_cells, work, life_days)
        balance = Balance.draw(random, cells_per_pack)
        fault = None
        if random.random() < fault_share:
            lived_days = int(np.searchsorted(diary.wear_s(work), pack_cells.life_s.min()))
            fault = Fault.draw(random, fault_kind, cells_per_pack, start_s, lived_days)
        # Spread the packs without check-ups evenly among old and young.
        checked = math.ceil((number + 1) * checked_share) > math.ceil(number * checked_share)
        fleet.append(
            SimulatedPack(
                pack_id=pack_id,
                cells=records,
                start_s=start_s,
                present_s=present_s,
                checkup_interval_s=checkup_interval_days * DAY_S if checked else None,
                whole_pack_tests=whole_pack_tests,
                fault=fault,
                pack_cells=pack_cells,
                resistance_law=resistance,
                balance=balance,
                diary=diary,
                logger=Logger(work, int(sample_interval_s), sleeps, bms),
            )
        )
    return fleet
