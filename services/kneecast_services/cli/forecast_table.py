"""Forecasts for people: as a table, or as CSV."""

import csv
import sys
from collections.abc import Iterable, Sequence

from kneecast.messages import Event
from kneecast.units import DAY_S
from kneecast_services.cli.output import out, print_table
from kneecast_services.exporter.spreadsheet import spreadsheet_safe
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
                "" if forecast.soh is None else f"{forecast.soh:.1%}",
                _when(forecast.knee, forecast.as_of_s),
                "" if probability is None or forecast.eol.state == "passed" else f"{probability:.0%}",
                _when(forecast.eol, forecast.as_of_s),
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
    if ranked:
        out.print("Fade rank is the share of cells that had faded less at the same age.")
    for reason, cell_ids in reasons.items():
        more = f" and {len(cell_ids) - _MOST_NAMED} more" if len(cell_ids) > _MOST_NAMED else ""
        out.print(f"{', '.join(cell_ids[:_MOST_NAMED])}{more} - {reason}")


def _when(event: Event, as_of_s: float | None) -> str:
    if event.time_s is None or as_of_s is None:
        return event.state.replace("_", " ")
    digits = 1 if abs(event.time_s - as_of_s) < 100 * DAY_S else 0
    middle, lower, upper = (
        "?" if time_s is None else f"{(time_s - as_of_s) / DAY_S:.{digits}f}"
        for time_s in (event.time_s, event.lower_s, event.upper_s)
    )
    if event.observed:
        return f"{middle} (seen)"
    return middle if lower == upper == "?" else f"{middle} ({lower} to {upper})"


def write_csv(outlooks: Iterable[StoredForecast]) -> None:
    """One row a cell on standard output, with the message's field names and units."""
    plain = ["cell_id", "cohort", "model_version", "as_of_s", "status", "reason", "simulated", "soh", "fade_rank"]
    of_events = [(event, part) for event in ("knee", "eol") for part in Event.model_fields]
    of_events += [("knee", part) for part in ("method", "horizon_s", "probability_within_horizon")]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*plain, *(f"{event}_{part}" for event, part in of_events), *StoredForecast._fields[1:]])
    for forecast, *rest in outlooks:
        row = [getattr(forecast, name) for name in plain]
        row += [getattr(getattr(forecast, event), part) for event, part in of_events]
        writer.writerow(map(spreadsheet_safe, [*row, *rest]))
