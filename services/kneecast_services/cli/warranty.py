"""`kneecast warranty`"""

from collections.abc import Sequence
from typing import Annotated

import typer

from kneecast.errors import NotEnoughData
from kneecast.planning import Limits, Warranty, WarrantyRisk
from kneecast.planning.clocks import day_text, parse_time
from kneecast.planning.warranties import likeliest_first
from kneecast.readers.notes import listed
from kneecast_services.cli import exposure, options
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.output import out, print_table
from kneecast_services.cli.packs import TABLE_ROWS, Limit
from kneecast_services.settings import load_settings
from kneecast_services.store.telemetry.exposure import read_warranty_risks
from kneecast_services.store.views.planning import ids_in_service


def command(
    soh: Annotated[float, typer.Option(help="The warranted health, as a share such as 0.8.")] = 0.8,
    years: Annotated[float | None, typer.Option(help="The warranty ends at this age.")] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DATE", help="It ends on this date, or at these seconds.")
    ] = None,
    cycles: Annotated[float | None, typer.Option(help="It ends after so many equivalent full cycles.")] = None,
    max_temperature: exposure.MaxTemperature = None,
    min_temperature: exposure.MinTemperature = None,
    max_charge_rate: exposure.Rate = None,
    max_discharge_rate: exposure.Rate = None,
    max_soc: exposure.Soc = None,
    min_soc: exposure.Soc = None,
    max_voltage: exposure.Voltage = None,
    min_voltage: exposure.Voltage = None,
    allowed_hours: Annotated[float, typer.Option(help="How long a pack may be beyond each limit of use.")] = 0.0,
    store: options.Store = None,
    cohort: options.Cohort = None,
    limit: Limit = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Give each pack's chance of falling below a health before an age, date or cycle count, whichever comes first."""
    conditions = Limits(
        max_temperature,
        min_temperature,
        max_charge_rate,
        max_discharge_rate,
        max_soc,
        min_soc,
        max_voltage,
        min_voltage,
    )
    warranty = Warranty(soh, years, None if until is None else parse_time(until), cycles, conditions, allowed_hours)
    with current_store(load_settings(config, store=store), cohort) as opened:
        risks = likeliest_first(read_warranty_risks(opened.database, ids_in_service(opened.database, cohort), warranty))
    if not risks:
        raise NotEnoughData("no pack is in service")
    if as_json:
        for risk in risks[:limit]:
            print(risk.model_dump_json())
    else:
        _show(risks, limit or TABLE_ROWS, warranty)


def _show(risks: Sequence[WarrantyRisk], limit: int, warranty: Warranty) -> None:
    if any(risk.simulated for risk in risks):
        out.print("Simulated data.")
    rows = (
        [
            risk.pack_id,
            "" if risk.cell_id == risk.pack_id else risk.cell_id,
            "" if risk.soh is None else f"{risk.soh:.1%}",
            "" if risk.ends_s is None else day_text(risk.ends_s) + " (ended)" * risk.expired,
            _chance(risk),
            risk.status,
            *([_conditions(risk, warranty)] if risk.conditions else []),
        ]
        for risk in risks[:limit]
    )
    headings = ["Pack", "Cell", "Health", "Warranty ends", f"Chance below {100 * warranty.soh:g}%", "Status"]
    print_table(headings + ["Conditions"] * bool(warranty.conditions.given), rows)
    if len(risks) > limit:
        out.print("More follow: raise --limit, or use --json.")
    if chances := [risk.chance for risk in risks if risk.chance is not None]:
        out.print(f"\nExpected claims: {sum(chances):,.1f} among the {len(chances):,} whose chance is known.")
    if broken := [risk.chance for risk in risks if risk.chance is not None and risk.conditions == "broken"]:
        out.print(f"Of those, {sum(broken):,.1f} are among the {len(broken):,} that have broken its conditions.")
    reasons: dict[str, list[str]] = {}
    for risk in risks:
        if risk.reason:
            reasons.setdefault(risk.reason, []).append(risk.pack_id)
    for reason, names in reasons.items():
        out.print(f"{listed(names, 4)} - {reason}")


def _conditions(risk: WarrantyRisk, warranty: Warranty) -> str:
    beyond = risk.exposure.beyond if risk.exposure else []
    if risk.conditions == "broken":
        broken = (excess for excess in beyond if (excess.hours or 0) > warranty.allowed_hours)
        return "broken: " + "; ".join(f"{exposure.hours_beyond(excess)} h {excess.words}" for excess in broken)
    if risk.conditions == "unknown" or not risk.exposure:
        return "; ".join(["unknown", *(f"time {one.words} not measured" for one in beyond if one.hours is None)])
    unseen = risk.exposure.unlogged_hours + max(excess.unmeasured_hours for excess in beyond)
    return "kept" if risk.conditions == "kept" else f"kept, but for {unseen:,.1f} h that no log shows"


def _chance(risk: WarrantyRisk) -> str:
    if risk.chance is None:
        return "unknown"
    text = "<1%" if risk.chance < 0.01 else ">99%" if risk.chance > 0.99 else f"{risk.chance:.0%}"
    return text + ", extrapolated" * risk.extrapolated
