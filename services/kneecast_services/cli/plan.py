"""`kneecast plan`"""

from typing import Annotated

import typer

from kneecast.model import Change
from kneecast.planning import Plan
from kneecast.planning.clocks import day_text, parse_time
from kneecast.planning.replacements import DEFAULT_PERIODS, QUARTER_DAYS, plan_units
from kneecast_services.cli import options, what_if
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.output import err, out, print_json, print_table, printable
from kneecast_services.forecaster.what_if import WhatIf
from kneecast_services.settings import load_settings


def command(
    as_of: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="A date or seconds; by default today, or on lab clocks the latest datum."),
    ] = None,
    period_days: Annotated[float, typer.Option(help="The length of a period; by default a quarter.")] = QUARTER_DAYS,
    periods: Annotated[int, typer.Option(help="How many periods.")] = DEFAULT_PERIODS,
    by: Annotated[str | None, typer.Option(metavar="cohort|LABEL", help="A plan for each of its values.")] = None,
    use_factor: what_if.UseFactor = 1.0,
    warmer_by: what_if.WarmerBy = 0.0,
    soc_limit: what_if.SocLimit = None,
    charge_rate_limit: what_if.RateLimit = None,
    store: options.Store = None,
    cohort: options.Cohort = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Count the packs that will reach end of life in each coming period."""
    as_of_s = None if as_of is None else parse_time(as_of)
    change = Change(use_factor, warmer_by, soc_limit, charge_rate_limit)
    with current_store(load_settings(config, store=store), cohort) as opened:
        units = WhatIf(opened).units(cohort, by, change)
    plans = plan_units(units, as_of_s=as_of_s, period_days=period_days, periods=periods, by=by)
    words = err if as_json else out
    if change:
        what_if.announce(change, is_data=as_json)
    if any(plan.simulated for plan in plans):
        words.print("Simulated data.")
    for plan in plans:
        if by:
            words.print("\n" + printable(f"Without one {by}" if plan.group is None else f"{by}: {plan.group}"))
        if as_json:
            for period in plan.periods:
                print_json(period.model_dump() | plan.model_dump(exclude={"periods"}))
        elif plan.dated:
            _show(plan)
        else:
            out.print("None of those in service has a date ahead, so no replacements can be counted.")
        if plan.what_if and not as_json:
            out.print("A pack gains on average {} ({}), {}.".format(*what_if.gain_text(plan.what_if).splitlines()))
        for note in plan.notes():
            words.print(note)
    if not as_json and any(plan.dated for plan in plans):
        out.print("\nCounts are of packs, and a lone cell is one. The ranges include the error that all share.")
        what_if.explain(plan.what_if for plan in plans)


def _show(plan: Plan) -> None:
    rows = (
        [
            day_text(period.start_s),
            day_text(period.end_s),
            f"{period.expected:,.1f}",
            f"{period.lower:,} to {period.upper:,}",
            f"{period.total_expected:,.1f}",
            f"{period.total_lower:,} to {period.total_upper:,}",
        ]
        for period in plan.periods
    )
    print_table(["From", "Until", "Expected", "90% range", "Running total", "90% range"], rows)
