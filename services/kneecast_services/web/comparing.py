"""Groups of packs set against each other: in life, in health, and in how they are used."""

import zlib
from collections import defaultdict
from collections.abc import Sequence

from pydantic import BaseModel, Field

from kneecast.errors import BadInput
from kneecast.messages.packs import PackForecast
from kneecast.planning.differences import HABITS, Difference, Figure, differences, habits_of
from kneecast.planning.replacements import MOST_GROUPS, group_of
from kneecast.units import Z_90
from kneecast_services.forecaster.loading import Loader
from kneecast_services.store.engines.database import Database
from kneecast_services.store.forecasting.claims import cell_rows
from kneecast_services.store.views.pack_figures import every_pack, limiting_cell_ids
from kneecast_services.store.views.planning import any_cycle_s, cycles_of_packs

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
    packs = every_pack(database, cohort, retired_too=True)
    groups = {pack.pack_id: group_of(pack.cohort, pack.labels, by) for pack in packs}
    if (names := set(groups.values())) == {None}:
        raise BadInput(f"no pack has one value for a label named {by!r}")
    if len(names) > MOST_GROUPS:
        raise BadInput(f"{by!r} has {len(names):,} values, and at most {MOST_GROUPS} can be compared")

    # A clock of cycles has made-up seconds, so its lives count only where no pack has real ones.
    cycles_s = cycles_of_packs(database, groups) if any_cycle_s(database, cohort) else {}
    dated = [pack for pack in packs if pack.eol.time_s is not None and pack.started_at_s is not None]
    timed = [pack for pack in dated if pack.pack_id not in cycles_s]
    lives = [_life(pack, groups[pack.pack_id], cycles_s.get(pack.pack_id, 1)) for pack in timed or dated]

    in_service = [pack for pack in packs if not pack.retired]
    measured = [pack for pack in in_service if pack.soh is not None]
    return Comparison(
        packs=len(packs),
        life=differences(lives),
        in_cycles=bool(dated and not timed),
        lives_seen=sum(pack.eol.state == "passed" for pack in timed or dated),
        health=differences(
            Figure(groups[one.pack_id], one.soh or 0, _error(one.soh_lower, one.soh_upper)) for one in measured
        ),
        age=differences(
            Figure(groups[one.pack_id], one.as_of_s - one.started_at_s)
            for one in measured
            if one.as_of_s is not None and one.started_at_s is not None and one.pack_id not in cycles_s
        ),
        habits=_habits(database, in_service, groups),
        simulated=any(pack.simulated for pack in packs),
    )


def _life(pack: PackForecast, group: str | None, unit_s: float) -> Figure:
    life_s = (pack.eol.time_s or 0) - (pack.started_at_s or 0)
    return Figure(group, life_s / unit_s, _error(pack.eol.lower_s, pack.eol.upper_s) / unit_s)


def _error(lower: float | None, upper: float | None) -> float:
    return 0.0 if lower is None or upper is None else (upper - lower) / 2 / Z_90


def _habits(
    database: Database, packs: Sequence[PackForecast], groups: dict[str, str | None]
) -> dict[str, list[Difference]]:
    members = defaultdict(list)
    for pack in sorted(packs, key=lambda pack: zlib.crc32(pack.pack_id.encode())):  # at random, but alike each time
        members[groups[pack.pack_id]].append(pack)
    each = max(MOST_LOGS_READ // max(len(members), 1), FEWEST_LOGS_OF_A_GROUP)
    figures = defaultdict(list)
    with database.reading() as connection:
        cell_ids = limiting_cell_ids(connection, [pack for own in members.values() for pack in own[:each]])
        group_of_cell = {cell_id: groups[pack_id] for pack_id, cell_id in cell_ids.items()}
        for loaded in Loader(connection, cell_rows(connection, list(group_of_cell)), None, 0):
            for habit, value in habits_of(loaded.history).items():
                figures[habit].append(Figure(group_of_cell[loaded.history.cell.cell_id], value))
    return {habit: differences(figures[habit]) for habit in HABITS if habit in figures}
