"""Forecasts for people: as a table, and one cell's in sentences."""

from collections.abc import Sequence

from kneecast.messages import Event, Forecast
from kneecast.units import DAY_S
from kneecast_services.cli.output import out, print_table
from kneecast_services.store.forecasts import StoredForecast

_MOST_NAMED = 4


def show(outlooks: Sequence[StoredForecast]) -> None:
    rows = []
    reasons: dict[str, list[str]] = {}
    ranked = any(one.forecast.fade_rank is not None and one.forecast.eol.state == "undetermined" for one in outlooks)
    for forecast, alert_state, _, retired in outlooks:
        doubtful = alert_state == "healthy" and forecast.status != "ok"
        probability = forecast.knee.probability_within_horizon
        rows.append(
            [
                forecast.cell_id,
                "retired" if retired else "no alert" if doubtful else alert_state,
                _health(forecast),
                _when(forecast.knee, forecast),
                "" if probability is None or forecast.eol.state == "passed" else f"{probability:.0%}",
                _when(forecast.eol, forecast),
                forecast.status,
                *["" if forecast.fade_rank is None else f"{forecast.fade_rank:.0%}"] * ranked,
            ]
        )
        if forecast.reason:
            reasons.setdefault(f"{forecast.status}: {forecast.reason}", []).append(forecast.cell_id)
    if any(outlook.forecast.simulated for outlook in outlooks):
        out.print("Simulated data.")
    print_table(
        ["Cell", "Alert", "Health", "Knee in", "Soon", "End of life in", "Status", *["Fade rank"] * ranked], rows
    )
    out.print("\nDays from each cell's latest data, with 90% intervals; negative days have passed.")
    out.print("Soon is the chance of a knee within the alert horizon.")
    if any(outlook.forecast.eol.extrapolated for outlook in outlooks):
        out.print("A date marked ~ is extrapolated beyond all that has been seen.")
    if ranked:
        out.print("Fade rank is the share of cells that had faded less at the same age.")
    for reason, cell_ids in reasons.items():
        more = f" and {len(cell_ids) - _MOST_NAMED} more" if len(cell_ids) > _MOST_NAMED else ""
        out.print(f"{', '.join(cell_ids[:_MOST_NAMED])}{more} - {reason}")


def _when(event: Event, forecast: Forecast) -> str:
    as_of_s, unit_s = forecast.as_of_s, forecast.cycle_s or DAY_S
    if event.time_s is None or as_of_s is None:
        return event.state.replace("_", " ")
    digits = 1 if abs(event.time_s - as_of_s) < 100 * DAY_S and not forecast.cycle_s else 0
    middle, lower, upper = (
        "?" if time_s is None else f"{(time_s - as_of_s) / unit_s:.{digits}f}"
        for time_s in (event.time_s, event.lower_s, event.upper_s)
    )
    middle = "~" * event.extrapolated + middle + " cycles" * bool(forecast.cycle_s)
    if event.observed:
        return f"{middle} (seen)"
    return middle if lower == upper == "?" else f"{middle} ({lower} to {upper})"


def _health(forecast: Forecast) -> str:
    weak = " weak" * forecast.weak
    if forecast.soh is None:
        return "unknown" + weak
    if forecast.soh_lower is None or forecast.soh_upper is None:
        return f"{forecast.soh:.1%}{weak}"
    return f"{forecast.soh:.1%} ({100 * forecast.soh_lower:.0f} to {100 * forecast.soh_upper:.0f}){weak}"


def explain(forecast: Forecast) -> None:
    """What one cell's health rests on, and what set its dates."""
    if forecast.health_reason:
        out.print(forecast.health_reason)
    if (cycles := forecast.cycles) and cycles.remaining is not None:
        interval = f"{cycles.remaining_lower:,.0f} to {cycles.remaining_upper:,.0f}"
        out.print(f"It has made {cycles.so_far:,.0f} full cycles, and has {cycles.remaining:,.0f} left ({interval}).")
    out.print(f"Resembles: {', '.join(forecast.similar_cells) or 'no training cell'}")
    out.print(f"Its dates rest on this: {'; '.join(forecast.drivers) or 'nothing yet'}.")
