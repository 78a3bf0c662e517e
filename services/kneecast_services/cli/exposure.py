"""`kneecast exposure`"""

from collections.abc import Sequence
from typing import Annotated

import typer

from kneecast.errors import NotEnoughData
from kneecast.planning import Exposure, Limits
from kneecast.planning.clocks import parse_time
from kneecast.planning.exposure import Excess
from kneecast_services.cli import options
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.forecast import Label
from kneecast_services.cli.output import out, print_table
from kneecast_services.cli.packs import TABLE_ROWS, Limit, Pack, chosen_packs
from kneecast_services.settings import load_settings
from kneecast_services.store.telemetry.exposure import read_exposures

_PANEL = "Limits of use"
MaxTemperature = Annotated[float | None, typer.Option(help="Of the hottest probe, in °C.", rich_help_panel=_PANEL)]
MinTemperature = Annotated[float | None, typer.Option(help="Of the coldest probe, in °C.", rich_help_panel=_PANEL)]
Rate = Annotated[float | None, typer.Option(help="In C: amperes over the nominal capacity.", rich_help_panel=_PANEL)]
Soc = Annotated[float | None, typer.Option(help="The state of charge, in percent.", rich_help_panel=_PANEL)]
Voltage = Annotated[float | None, typer.Option(help="Of any cell; above 6 V, of the pack.", rich_help_panel=_PANEL)]


def command(
    max_temperature: MaxTemperature = None,
    min_temperature: MinTemperature = None,
    max_charge_rate: Rate = None,
    max_discharge_rate: Rate = None,
    max_soc: Soc = None,
    min_soc: Soc = None,
    max_voltage: Voltage = None,
    min_voltage: Voltage = None,
    since: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="A date or seconds; by default each pack's start.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DATE", help="A date or seconds; by default each pack's latest datum.")
    ] = None,
    by: Annotated[str | None, typer.Option(metavar="cohort|LABEL", help="Add up over each of its values.")] = None,
    store: options.Store = None,
    cohort: options.Cohort = None,
    pack: Pack = None,
    label: Label = None,
    limit: Limit = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Give each pack's hours beyond your limits of use, its throughput, and the hours that were not logged."""
    limits = Limits(
        max_temperature,
        min_temperature,
        max_charge_rate,
        max_discharge_rate,
        max_soc,
        min_soc,
        max_voltage,
        min_voltage,
    )
    since_s, until_s = (None if text is None else parse_time(text) for text in (since, until))
    with current_store(load_settings(config, store=store), cohort) as opened:
        pack_ids = sorted(one.pack_id for one in chosen_packs(opened, cohort, pack, label))
        found = read_exposures(opened.database, pack_ids, limits, since_s, until_s, by)
    if not found:
        raise NotEnoughData("no such pack is in service")
    if as_json:
        for exposure in found[:limit]:
            print(exposure.model_dump_json())
    else:
        _show(found[: limit or TABLE_ROWS], by)
        if len(found) > (limit or TABLE_ROWS):
            out.print("More follow: raise --limit, or use --json.")


def _show(found: Sequence[Exposure], by: str | None) -> None:
    if any(exposure.simulated for exposure in found):
        out.print("Simulated data.")
    rows = (
        [
            *([one.group or f"(no {by})", f"{one.packs:,}"] if by else [one.pack_id or ""]),
            f"{one.logged_hours:,.1f}",
            f"{one.unlogged_hours:,.1f}",
            f"{one.charged_ah:,.0f}",
            f"{one.discharged_ah:,.0f}",
            "" if one.cycles is None else f"{one.cycles:,.1f}",
            *map(hours_beyond, one.beyond),
        ]
        for one in found
    )
    headings = ["Hours logged", "Not logged", "Ah in", "Ah out", "Full cycles"]
    beyond = [f"Hours {excess.words}" for excess in found[0].beyond]
    print_table([*([by, "Packs"] if by else ["Pack"]), *headings, *beyond], rows)
    if not beyond:
        out.print("\nGive limits, such as --max-temperature 45, to see the hours beyond them.")
    if any(exposure.approximate for exposure in found):
        out.print("\nThe period begins or ends within a stored window or span, whose hours were shared out evenly.")


def hours_beyond(excess: Excess) -> str:
    if excess.hours is None:
        return "not measured"
    hours = "<0.1" if 0 < excess.hours < 0.1 else f"{excess.hours:,.1f}"
    return hours + f" ({excess.unmeasured_hours:,.0f} not measured)" * (excess.unmeasured_hours >= 1)
