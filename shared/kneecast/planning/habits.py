"""What each habit costs a pack: the life that it would gain if that habit alone were mended."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from kneecast.errors import BadInput
from kneecast.history import CellHistory
from kneecast.messages.outputs import Gain
from kneecast.messages.packs import PackForecast
from kneecast.model import Change, Model, Usage
from kneecast.planning.packs import forecast_packs, mean_gain
from kneecast.planning.replacements import group_of

Habit = Literal["heat", "cold", "high_soc", "fast_charging"]
REMEDIES: dict[Habit, tuple[str, Change]] = {
    "heat": ("keep it at or below 25 °C", Change(kept_within_c=(-math.inf, 25))),
    "cold": ("keep it at or above 15 °C", Change(kept_within_c=(15, math.inf))),
    "high_soc": ("charge it only to 80%", Change(soc_limit=80)),
    "fast_charging": ("charge it at no more than 0.3C", Change(charge_rate_limit=0.3)),
}
_WORTH_NAMING = 0.02
"""A habit is named if it costs this share of the remaining life."""


class HabitCosts(BaseModel):
    """The habits of a pack, or of a group. A group's gains are the means over its packs that have a date ahead."""

    model_config = ConfigDict(frozen=True)

    pack_id: str | None = Field(description="Null for a group")
    group: str | None = Field(description="Its cohort or its label's value, if packs are grouped")
    packs: int = Field(description="How many packs the gains are of; 0 if none has a date ahead")
    remaining_s: float | None = Field(description="From the latest datum to end of life, with no change")
    costliest: Habit | None = Field(description="Null if no habit costs much")
    remedy: str | None
    gains: dict[Habit, Gain] = Field(description="What mending each would gain. One that is not logged is left out")
    simulated: bool


def habit_costs(model: Model, histories: Sequence[CellHistory], *, by: str | None = None) -> list[HabitCosts]:
    """The habit that costs each pack the most life, in order of id. A cell that is in no pack is a pack of one.

    Args:
        model: Their cohort's model.
        histories: The cells.
        by: `cohort` or a label's name, for the means over each of its values instead.

    >>> from kneecast import train
    >>> from kneecast.simulation import simulate_fleet
    >>> first, *others = [CellHistory(one.cell, one.readings()) for one in simulate_fleet(6)]
    >>> [costs] = habit_costs(train(others), [first.until(15 * 86_400)])
    >>> costs.costliest, costs.gains  # nothing is known of its use
    (None, {})
    """
    cells = {history.cell.cell_id: history for history in histories}
    packs = forecast_packs(model.forecast(histories), [history.cell for history in histories])
    found = [costs_of(pack, model, cells.get(pack.first_cell or ""), None, by) for pack in packs if not pack.retired]
    return in_groups(found, by) if by else found


def costs_of(
    pack: PackForecast, model: Model | None, first_cell: CellHistory | None, usage: Usage | None, by: str | None
) -> HabitCosts:
    """One pack's, by way of the cell that is expected to end first."""
    gains, remaining_s = dict[Habit, Gain](), None
    if model and first_cell and pack.eol.state == "ahead":
        remaining_s = (pack.eol.time_s or 0) - (pack.as_of_s or 0)
        for habit, (_, change) in REMEDIES.items():
            gain = model.forecast_under(change, [first_cell], [usage])[0].what_if
            gains |= {habit: gain} if gain and not gain.note else {}
    return _named(
        pack.pack_id,
        group_of(pack.cohort, pack.labels, by),
        int(remaining_s is not None),
        remaining_s,
        gains,
        pack.simulated,
    )


def _named(
    pack_id: str | None,
    group: str | None,
    packs: int,
    remaining_s: float | None,
    gains: dict[Habit, Gain],
    simulated: bool,
) -> HabitCosts:
    costly = [habit for habit, gain in gains.items() if gain.gain_s > _WORTH_NAMING * (remaining_s or 0)]
    costliest = max(costly, key=lambda habit: gains[habit].gain_s, default=None)
    return HabitCosts(
        pack_id=pack_id,
        group=group,
        packs=packs,
        remaining_s=remaining_s,
        costliest=costliest,
        remedy=costliest and REMEDIES[costliest][0],
        gains=gains,
        simulated=simulated,
    )


def in_groups(of_packs: Iterable[HabitCosts], by: str) -> list[HabitCosts]:
    """In order of name, and last the packs that are in no group."""
    groups, found = defaultdict(list), []
    for costs in of_packs:
        groups[costs.group].append(costs)
    if list(groups) == [None]:
        raise BadInput(f"no pack in service has one value for a label named {by!r}")
    for name in sorted(groups, key=lambda name: (name is None, name)):
        left_s = [one.remaining_s for one in groups[name] if one.remaining_s is not None]
        gains = {habit: gain for habit in REMEDIES if (gain := mean_gain(one.gains.get(habit) for one in groups[name]))}
        simulated = any(one.simulated for one in groups[name])
        found.append(_named(None, name, len(left_s), sum(left_s) / len(left_s) if left_s else None, gains, simulated))
    return found
