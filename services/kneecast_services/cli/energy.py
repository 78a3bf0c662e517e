"""`kneecast energy`"""

from typing import Annotated

import typer

from kneecast.planning import EnergyOutlook
from kneecast.planning.clocks import day_text
from kneecast.planning.energy import DEFAULT_YEARS, YEAR_DAYS, energy_of
from kneecast.planning.summaries import Summaries
from kneecast_services.cli import options
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.forecast import Label
from kneecast_services.cli.output import out, print_table, printable
from kneecast_services.cli.packs import chosen_packs
from kneecast_services.settings import load_settings
from kneecast_services.store.views.planning import members_by_pack


def command(
    by: Annotated[str | None, typer.Option(metavar="cohort|LABEL", help="Add up over each of its values.")] = None,
    contract_kwh: Annotated[float | None, typer.Option(help="Give the date on which each sum falls below it.")] = None,
    period_days: Annotated[float, typer.Option(help="The length of a period; by default a year.")] = YEAR_DAYS,
    periods: Annotated[int, typer.Option(help="How many periods.")] = DEFAULT_YEARS,
    store: options.Store = None,
    cohort: options.Cohort = None,
    label: Label = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Add up the packs' usable kWh, now and ahead, and date its fall below a contract."""
    with current_store(load_settings(config, store=store), cohort) as opened:
        pack_ids = sorted(pack.pack_id for pack in chosen_packs(opened, cohort, None, label))
        packs = Summaries.of_members(members_by_pack(opened.database, pack_ids))
        outlooks = energy_of(packs, by, contract_kwh, period_days, periods)
    if as_json:
        for outlook in outlooks:
            print(outlook.model_dump_json())
        return
    if any(outlook.simulated for outlook in outlooks):
        out.print("Simulated data.")
    for outlook in outlooks:
        if by:
            out.print(f"\nWithout one {by}" if outlook.group is None else f"\n{by}: {printable(outlook.group)}")
        _show(outlook)
    out.print("\nNo pack is taken to be replaced. The bands include the error that all share.")


def _show(outlook: EnergyOutlook) -> None:
    if outlook.energy:
        digits = 0 if outlook.energy[0].kwh >= 100 else 1 if outlook.energy[0].kwh >= 1 else 3
        rows = (
            [
                day_text(one.time_s),
                f"{one.kwh:,.{digits}f}",
                f"{one.lower_kwh:,.{digits}f} to {one.upper_kwh:,.{digits}f}",
            ]
            for one in outlook.energy
        )
        print_table(["Date", "Usable kWh", "90% band"], rows)
    if outlook.contract_kwh:
        out.print(_against_contract(outlook))
    for note in outlook.notes():
        out.print(note)


def _against_contract(outlook: EnergyOutlook) -> str:
    below, contract = outlook.below_contract, f"{outlook.contract_kwh:,g} kWh"
    if below.state == "undetermined":
        return f"When it falls below {contract} cannot be told without a forecast of every pack's energy."
    if below.state == "passed":
        return f"It is {'already' if below.upper_s == below.time_s else 'probably'} below {contract}."
    earliest = "" if below.lower_s is None else day_text(below.lower_s)
    if below.time_s is None:
        return (
            f"It is expected to stay above {contract} in these periods"
            + (earliest and f", but may not from {earliest}")
            + "."
        )
    latest = "or later" if below.upper_s is None else f"to {day_text(below.upper_s)}"
    return f"It falls below {contract} on {day_text(below.time_s)} ({earliest} {latest})."
