"""Which cells of a large cohort a model is trained on."""

import hashlib
import math
from collections import defaultdict

from kneecast.health.curve import NEARLY_THERE_SOH
from kneecast.model import MOST_TRAINING_CELLS
from kneecast.settings import CohortSettings
from kneecast_services.store import Store
from kneecast_services.store.forecasting import training
from kneecast_services.store.telemetry.histories import Histories

FEWEST_DEAD_CELLS = 40
"""Dead cells are favoured until this many are chosen. They are the short-lived ones, so more would make forecasts
short."""
LARGEST_WHOLE_PACK = 8
"""A pack of up to this many cells is sampled whole."""
FEW_OF_A_PACK = 4
"""A larger pack gives at least this many. Its cells share their use, so a few from each of many packs teach more than
all the cells of a few packs."""


def training_cells(store: Store, cohort: str, settings: CohortSettings) -> Histories:
    """The whole cohort, or a sample of its cells with data that changes little as the fleet grows.

    A few whole lives among many young cells are all that dates can be learnt from, so they are kept.
    """
    cell_ids = store.cell_ids(cohort)
    if len(cell_ids) > MOST_TRAINING_CELLS:
        end_soh, against_nominal = settings.eol_soh + NEARLY_THERE_SOH, settings.reference == "nominal"
        dead = training.likely_dead(store.database, cohort, end_soh, against_nominal=against_nominal)
        cell_ids = sample(training.packs_of_cells_with_data(store.database, cohort), dead, MOST_TRAINING_CELLS)
    return Histories(store.database, cell_ids)


def sample(pack_of: dict[str, str | None], dead: set[str], most: int) -> list[str]:
    """Draw at most `most` cells, pack by pack, beginning with packs that have `dead` cells.

    A lone cell is a pack of one.
    """
    members: defaultdict[str, list[str]] = defaultdict(list)
    for cell_id, pack_id in pack_of.items():
        members[f"pack {pack_id}" if pack_id else cell_id].append(cell_id)
    packs = [members[name] for name in sorted(members, key=_random_rank)]
    large = sum(len(pack) > LARGEST_WHOLE_PACK for pack in packs)
    in_small = sum(len(pack) for pack in packs if len(pack) <= LARGEST_WHOLE_PACK)
    few = max(FEW_OF_A_PACK, math.floor((most - in_small) / max(large, 1)))

    def drawn(pack: list[str], favoured: set[str]) -> list[str]:
        if len(pack) <= LARGEST_WHOLE_PACK:
            return pack
        ordered = sorted(pack, key=_random_rank)
        first = [cell_id for cell_id in ordered if cell_id in favoured][: few // 2]
        return [*first, *(cell_id for cell_id in ordered if cell_id not in first)][:few]

    chosen: list[str] = []
    others, dead_chosen = [], 0
    for pack in packs:
        if dead_chosen < FEWEST_DEAD_CELLS and len(chosen) < most / 2 and not dead.isdisjoint(pack):
            chosen += drawn(pack, dead)
            dead_chosen = len(dead.intersection(chosen))
        else:
            others.append(pack)
    for pack in others:
        if len(chosen) + len(cell_ids := drawn(pack, set())) > most:
            break
        chosen += cell_ids
    return sorted(chosen[:most])


def _random_rank(name: str) -> bytes:
    """A place in a random order that is the same at every refit."""
    return hashlib.sha256(name.encode()).digest()
