"""The charts of a plan, and of a site's energy."""

from markupsafe import Markup

from kneecast.planning import EnergyOutlook, Plan
from kneecast.units import YEAR_S
from kneecast_services.web import wording
from kneecast_services.web.svg import Plot, count_axis, number_axis, time_axis

BAR_SHARE = 0.6
LEAST_YEARS_OF_ENERGY = 2


def energy_chart(outlook: EnergyOutlook) -> Markup | None:
    """Usable energy with its band, until well after it falls below the contract; None if none of it is forecast."""
    if not outlook.energy or outlook.unforecast + outlook.unknown == outlook.packs:
        return None
    below, first_s = outlook.below_contract, outlook.energy[0].time_s
    span_s = max(LEAST_YEARS_OF_ENERGY * YEAR_S, 1.5 * ((below.time_s or first_s) - first_s))
    shown = [one for one in outlook.energy if one.time_s <= first_s + span_s or below.state == "beyond_horizon"]
    time_s = [one.time_s for one in shown]
    levels = [shown[-1].kwh, *(one.upper_kwh for one in shown), outlook.contract_kwh or shown[0].kwh]
    margin = max(0.15 * (max(levels) - min(levels)), 0.01 * max(levels))
    y = number_axis(max(min(levels) - margin, 0), max(levels) + margin, lambda kwh: f"{kwh:,.10g}")
    plot = Plot("Usable energy in kWh, against the contract", time_axis(time_s), y, height=300)
    plot.band("forecast", time_s, [one.lower_kwh for one in shown], [one.upper_kwh for one in shown])
    plot.line("forecast", time_s, [one.kwh for one in shown])
    if kwh := outlook.contract_kwh:
        plot.line("guide eol", [plot.x.low, plot.x.high], [kwh] * 2)
        plot.label("eol", f"Contract: {kwh:,g} kWh", plot.x.high, kwh, "end", (0, -7))
        if below.state == "ahead" and below.time_s:
            plot.dot("eol", below.time_s, kwh, f"Below the contract from {wording.day(below.time_s)}", radius=5)
    return plot.markup()


def plan_chart(plan: Plan) -> Markup:
    """A bar for each period, and the running total with its range. That starts from the packs that have ended."""
    periods = plan.periods
    edges_s = [periods[0].start_s, *(period.end_s for period in periods)]
    totals, lower, upper = (
        [plan.past_end_of_life + count for count in (0, *(getattr(period, name) for period in periods))]
        for name in ("total_expected", "total_lower", "total_upper")
    )
    y = count_axis(max(upper[-1], totals[-1]))
    plot = Plot("Expected ends of life in each period, and the total to buy", time_axis(edges_s), y, height=220)
    plot.band("forecast", edges_s, lower, upper)
    for period in periods:
        margin_s = (period.end_s - period.start_s) * (1 - BAR_SHARE) / 2
        plot.band("bar eol", [period.start_s + margin_s, period.end_s - margin_s], [0, 0], [period.expected] * 2)
    plot.line("forecast", edges_s, totals)
    for end_s, total in zip(edges_s[1:], totals[1:], strict=True):
        plot.dot("forecast", end_s, total, f"By {wording.day(end_s)}: {total:,.1f}", radius=3.5)
    return plot.markup()
