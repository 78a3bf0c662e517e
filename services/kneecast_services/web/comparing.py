"""Groups of packs set against each other: in life, in health, and in how they are used."""

import heapq
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
from pydantic import BaseModel, Field

from kneecast.arrays import Bools, Floats
from kneecast.errors import BadInput
from kneecast.planning.differences import HABITS, Difference, differences, habits_of
from kneecast.planning.replacements import MOST_GROUPS, group_of
from kneecast.units import Z_90
from kneecast_services.forecaster.loading import Loader
from kneecast_services.store.engines.database import Database
from kneecast_services.store.forecasting.claims import cell_rows
from kneecast_services.store.views.summaries import limiting_cell_ids, read_summaries

MOST_LOGS_READ, FEWEST_LOGS_OF_A_GROUP = 120, 5
"""Habits are read from a sample of each group's packs in service, of about so many in all."""


class Comparison(BaseModel):
    """Each group against all other packs. A group is left out of a list if none of its packs has that figure."""

    packs: int = Field(description="Retired ones too")
    life: list[Difference] = Field(description="Seconds to end of life, seen or forecast; or cycles, if `in_cycles`")
    in_cycles: bool
    lives_seen: int = Field(description="The rest of the lives are forecasts")
    health: list[Difference] = Field(description="Of the packs in service, whatever their ages")
    age: list[Difference] = Field(description="The seconds for which those packs have been in service")
    habits: dict[str, list[Difference]] = Field(description=f"By {', '.join(HABITS)}; of a sample of packs in service")
    simulated: bool


def compare(database: Database, by: str, cohort: str = "") -> Comparison:
    """Raises BadInput if no pack has the label, or it has too many values."""
    packs = read_summaries(database, cohort, bands=False, retired_too=True)
    if (names := {group_of(*kind, by) for kind in packs.kinds}) == {None}:
        raise BadInput(f"no pack has one value for a label named {by!r}")
    if len(names) > MOST_GROUPS:
        raise BadInput(f"{by!r} has {len(names):,} values, and at most {MOST_GROUPS} can be compared")

    # A clock of cycles has made-up seconds, so its lives count only where no pack has real ones.
    own, has_seconds = packs.figures, np.isnan(packs.figures["cycle_s"])
    lives_s, unit_s = own["eol_time_s"] - own["started_at_s"], np.nan_to_num(own["cycle_s"], nan=1)
    is_dated = ~np.isnan(lives_s)
    in_cycles = bool(is_dated.any() and not (is_dated & has_seconds).any())
    is_dated &= in_cycles | has_seconds
    is_measured, rows = ~own["retired"] & ~np.isnan(own["soh"]), packs.rows_by(by)

    def compared(chosen: Bools, values: Floats, widths: Floats) -> list[Difference]:
        """`widths` are those of the values' 90% intervals."""
        kept = {group: some[chosen[some]] for group, some in rows.items()}
        errors = {group: widths[some] / 2 / Z_90 for group, some in kept.items()}
        return differences({group: values[some] for group, some in kept.items()}, errors)

    return Comparison(
        packs=len(packs),
        life=compared(is_dated, lives_s / unit_s, (own["eol_upper_s"] - own["eol_lower_s"]) / unit_s),
        in_cycles=in_cycles,
        lives_seen=(is_dated & own["ended"]).sum(),
        health=compared(is_measured, own["soh"], own["soh_upper"] - own["soh_lower"]),
        age=compared(is_measured & has_seconds, own["as_of_s"] - own["started_at_s"], np.zeros(len(packs))),
        habits=_habits(database, {group: packs.pack_ids[some[~own["retired"][some]]] for group, some in rows.items()}),
        simulated=own["simulated"].any(),
    )


def _habits(database: Database, pack_ids: Mapping[str | None, Iterable[str]]) -> dict[str, list[Difference]]:
    each = max(MOST_LOGS_READ // max(len(pack_ids), 1), FEWEST_LOGS_OF_A_GROUP)
    groups = {  # at random, but alike each time
        pack_id: group
        for group, own in pack_ids.items()
        for pack_id in heapq.nsmallest(each, own, key=lambda one: zlib.crc32(one.encode()))
    }
    figures: dict[str, dict[str | None, list[float]]] = defaultdict(lambda: defaultdict(list))
    with database.reading() as connection:
        cell_ids = limiting_cell_ids(connection, list(groups))
        group_of_cell = {cell_id: groups[pack_id] for pack_id, cell_id in cell_ids.items()}
        for loaded in Loader(connection, cell_rows(connection, list(group_of_cell)), None, 0):
            for habit, value in habits_of(loaded.history).items():
                figures[habit][group_of_cell[loaded.history.cell.cell_id]].append(value)
    return {habit: differences(figures[habit]) for habit in HABITS if habit in figures}
