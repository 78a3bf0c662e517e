"""`kneecast habits`"""

from collections.abc import Sequence
from itertools import islice
from typing import Annotated

import typer

from kneecast.display import words
from kneecast.errors import NotEnoughData
from kneecast.planning import HabitCosts
from kneecast.planning.habits import REMEDIES
from kneecast_services.cli import options, what_if
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.forecast import Label
from kneecast_services.cli.output import out, print_table
from kneecast_services.cli.packs import TABLE_ROWS, Limit, Pack, chosen_packs
from kneecast_services.forecaster.what_if import WhatIf
from kneecast_services.settings import load_settings


def command(
    by: Annotated[str | None, typer.Option(metavar="cohort|LABEL", help="The means over each of its values.")] = None,
    store: options.Store = None,
    cohort: options.Cohort = None,
    pack: Pack = None,
    label: Label = None,
    limit: Limit = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Name the habit that costs each pack the most life, and what mending it would gain."""
    limit = limit if as_json else limit or TABLE_ROWS
    with current_store(load_settings(config, store=store), cohort) as opened:
        packs = chosen_packs(opened, cohort, pack, label)
        found = WhatIf(opened).habits(islice(packs, None if by else limit), by)[:limit]
        more = next(packs, None) is not None
    if not found:
        raise NotEnoughData("no such pack is in service")
    if as_json:
        for costs in found:
            print(costs.model_dump_json())
    else:
        _show(found, by)
        if more:
            out.print("More packs follow: raise --limit, or use --json.")


def _show(found: Sequence[HabitCosts], by: str | None) -> None:
    if any(costs.simulated for costs in found):
        out.print("Simulated data.")
    rows = (
        [
            *([one.group or f"(no {by})", f"{one.packs:,}"] if by else [one.pack_id or ""]),
            words.duration(one.remaining_s),
            _costliest(one),
            *(what_if.gain_text(one.gains.get(habit)) for habit in REMEDIES),
        ]
        for one in found
    )
    print_table([*([by, "Packs"] if by else ["Pack"]), "Life left", "Costliest", *map(_name, REMEDIES)], rows)
    out.print(
        f"\nEach figure is the life that {'a pack' if by else 'it'} would gain, with its 90% interval, were you to:"
    )
    for habit, (remedy, _) in REMEDIES.items():
        out.print(f"- {_name(habit)}: {remedy}")
    what_if.explain(gain for costs in found for gain in costs.gains.values())


def _name(habit: str) -> str:
    return habit.replace("_", " ").capitalize().replace("soc", "SOC")


def _costliest(costs: HabitCosts) -> str:
    if costs.costliest:
        return _name(costs.costliest)
    return "none costs much" if costs.gains else "use not logged" if costs.packs else "no date ahead"
