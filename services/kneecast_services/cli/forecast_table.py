"""Forecasts for people: as a table, and one cell's in sentences. Times count from today on calendar clocks."""

from collections.abc import Sequence

from kneecast.alerts.workshop import kind_in_words
from kneecast.display import words
from kneecast.messages import Event, Forecast
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import day_text
from kneecast_services.cli import what_if
from kneecast_services.cli.output import out, print_table, printable
from kneecast_services.store.forecasting.forecasts import StoredForecast
from kneecast_services.store.forecasting.track_record import FEWEST_PACKS
from kneecast_services.store.views.labels import Group

_MOST_NAMED = 4
HOW_TIMES_COUNT = "Times count from today, or from the latest data on a lab clock. Intervals are 90%."


def show(listed: Sequence[StoredForecast]) -> None:
    rows = []
    reasons: dict[str, list[str]] = {}
    ranked = any(one.forecast.fade_rank is not None and one.forecast.eol.state == "undetermined" for one in listed)
    gains = [one.forecast.what_if for one in listed if one.forecast.what_if]
    for forecast, alert_state, _, retired in listed:
        has_passed = "passed" in (forecast.knee.state, forecast.eol.state)
        probability = None if has_passed or retired else forecast.knee.probability_within_horizon
        rows.append(
            [
                forecast.cell_id,
                "retired" if retired else _standing(forecast, alert_state),
                health(forecast),
                when(forecast.knee, forecast.as_of_s, forecast.cycle_s, retired),
                "" if probability is None else _soon(probability, forecast),
                when(forecast.eol, forecast.as_of_s, forecast.cycle_s, retired),
                *[what_if.gain_text(forecast.what_if, forecast.cycle_s)] * bool(gains),
                forecast.status,
                *["" if forecast.fade_rank is None else f"{forecast.fade_rank:.0%}"] * ranked,
            ]
        )
        if forecast.reason:
            reasons.setdefault(f"{forecast.status}: {forecast.reason}", []).append(forecast.cell_id)
    if any(stored.forecast.simulated for stored in listed):
        out.print("Simulated data.")
    print_table(
        [
            "Cell",
            "Alert",
            "Health",
            "Knee",
            "Soon",
            "End of life",
            *["Gain"] * bool(gains),
            "Status",
            *["Fade rank"] * ranked,
        ],
        rows,
    )
    out.print(f"\n{HOW_TIMES_COUNT}")
    out.print("Soon is the chance of a knee within the alert horizon, which counts from the latest data.")
    what_if.explain(gains)
    if ranked:
        out.print("Fade rank is the share of cells that had faded less at the same age.")
    for reason, cell_ids in reasons.items():
        more = f" and {len(cell_ids) - _MOST_NAMED} more" if len(cell_ids) > _MOST_NAMED else ""
        out.print(f"{', '.join(cell_ids[:_MOST_NAMED])}{more} - {reason}")


def _soon(probability: float, forecast: Forecast) -> str:
    return f"{words.chance(probability)}\nin {words.duration(forecast.knee.horizon_s, forecast.cycle_s)}"


def _standing(forecast: Forecast, alert_state: str) -> str:
    """Where a forecast is doubtful or old, no alert is no sign of health."""
    silence = words.silence(forecast.as_of_s, forecast.cycle_s)
    if alert_state != "end_of_life" and words.is_overdue(forecast.eol, forecast.as_of_s, forecast.cycle_s):
        alert_state = "overdue"
    elif alert_state == "healthy" and (forecast.weak or forecast.findings):
        alert_state = ""
    elif alert_state == "healthy" and (silence or forecast.status != "ok"):
        alert_state = "no alert"
    found = [kind_in_words(one.kind) for one in forecast.findings if one.kind != "low_capacity"]
    return "\n".join(filter(None, [alert_state, "weak cell" * forecast.weak, *found, silence and f"silent {silence}"]))


def date(time_s: float, cycle_s: float | None = None) -> str:
    return words.day(time_s, cycle_s) if cycle_s else day_text(time_s)


def interval(event: Event, cycle_s: float | None = None) -> str:
    if event.observed or event.lower_s is None:
        return "seen" if event.observed else ""
    if event.upper_s is None:
        return f"{date(event.lower_s, cycle_s)} or later"
    return f"{date(event.lower_s, cycle_s)} to {date(event.upper_s, cycle_s)}"


def when(event: Event, as_of_s: float | None, cycle_s: float | None = None, retired: bool = False) -> str:
    """The date and how far off it is, above its interval."""
    if event.time_s is None:
        return event.state.replace("_", " ")
    timing = "" if retired else f", {words.timing(event, as_of_s, cycle_s)}"
    lines = [date(event.time_s, cycle_s) + timing, interval(event, cycle_s)]
    return "\n".join(filter(None, [*lines, "extrapolated" * event.extrapolated]))


def health(forecast: Forecast | PackForecast) -> str:
    """The health, above its interval."""
    if forecast.soh is None:
        return "unknown"
    if forecast.soh_lower is None or forecast.soh_upper is None:
        return f"{forecast.soh:.1%}"
    return f"{forecast.soh:.1%}\n{100 * forecast.soh_lower:.1f} to {forecast.soh_upper:.1%}"


def explain(forecast: Forecast) -> None:
    """What one cell's health rests on, and what set its dates."""
    if forecast.health_reason:
        out.print(forecast.health_reason)
    if (cycles := forecast.cycles) and cycles.remaining is not None:
        ends = f"{cycles.remaining_lower:,.0f} to {cycles.remaining_upper:,.0f}"
        out.print(f"It has made {cycles.so_far:,.0f} full cycles, and has {cycles.remaining:,.0f} left ({ends}).")
    for sentence in (*forecast.drivers, words.why_no_knee(forecast.knee)):
        if sentence:
            out.print(words.sentence(sentence))
    out.print(f"Resembles: {', '.join(forecast.similar_cells) or 'no training cell'}")


def show_groups(by: str, groups: Sequence[Group]) -> None:
    """The values of one label, side by side."""
    if any(group.simulated for group in groups):
        out.print("Simulated data.")
    rows = (
        [
            "(none)" if group.value is None else printable(group.value),
            f"{group.cells:,}",
            words.duration(group.median_life_s, group.cycle_s) + " *" * (group.packs < FEWEST_PACKS),
            f"{group.lives_seen:,} seen, {group.lives_forecast:,} forecast",
            f"{group.in_service:,}",
            words.duration(group.median_age_s, group.cycle_s),
            words.percent(group.median_soh),
            f"{group.with_alert:,}",
            f"{group.weak:,}",
        ]
        for group in groups
    )
    print_table([printable(by), "Cells", "Life", "From", "In service", "Age", "Health", "Alerts", "Weak"], rows)
    out.print(
        "\nLife, age and health are medians. Groups may differ in use too, so a gap need not come from the label."
    )
    if any(group.packs < FEWEST_PACKS for group in groups):
        out.print(f"* Fewer than {FEWEST_PACKS} packs or lone cells, which is too few to judge.")
