"""Forecasts as rows of a table.

Three places give such a table, and each was released with its own choice and order of columns, which programs may
depend on. Newer columns are the same in all three, and follow the released ones.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

from kneecast.display.words import days_ahead
from kneecast.planning.clocks import day_text, on_calendar
from kneecast.units import DAY_S
from kneecast_services.exporter.csv_text import csv_pieces
from kneecast_services.store.forecasting.forecasts import StoredForecast

MOST_LABEL_COLUMNS = 50
"""The commonest labels get a column each. A fleet whose every cell names its own must not make a table of them all."""


class Column(NamedTuple):
    kind: type
    value: Callable[[StoredForecast], Any]


def _fields(kind: type, *paths: str) -> dict[str, Column]:
    """Columns for fields of the message. The column of `knee.time_s` is called `knee_time_s`."""
    return {path.replace(".", "_"): Column(kind, attrgetter(f"forecast.{path}")) for path in paths}


def _days_until(event: str) -> Column:
    def days(stored: StoredForecast) -> float | None:
        forecast = stored.forecast
        time_s = getattr(forecast, event).time_s
        return None if time_s is None else round(days_ahead(time_s, forecast.as_of_s, forecast.cycle_s), 2)

    return Column(float, days)


@lru_cache(maxsize=20_000)
def _date_of_day(day: int) -> str | None:
    return day_text(day * DAY_S) if on_calendar(day * DAY_S) else None


def _date_of(path: str) -> Column:
    """An ISO date, which a time on a lab clock does not have."""
    read = attrgetter(f"forecast.{path}")
    return Column(str, lambda stored: None if stored.forecast.cycle_s else _date_of_day((read(stored) or 0) // DAY_S))


def _cycle_of(event: str) -> Column:
    """The number of the cycle, on a clock that counts cycles."""

    def cycle(stored: StoredForecast) -> float | None:
        time_s, cycle_s = getattr(stored.forecast, event).time_s, stored.forecast.cycle_s
        return round(time_s / cycle_s, 1) if cycle_s and time_s is not None else None

    return Column(float, cycle)


def _cycles(name: str) -> Column:
    return Column(float, lambda stored: getattr(stored.forecast.cycles, name, None))


def _gain(kind: type, name: str) -> Column:
    return Column(kind, lambda stored: getattr(stored.forecast.what_if, name, None))


_NEWER = {
    **_fields(float, "soh_lower", "soh_upper"),
    "health_sources": Column(str, lambda stored: "; ".join(stored.forecast.health_sources) or None),
    **_fields(str, "health_reason"),
    **_fields(float, "resistance_ohm", "resistance_rise", "voltage_gap_v"),
    **_fields(bool, "weak", "knee.extrapolated", "eol.extrapolated"),
    "cycles_so_far": _cycles("so_far"),
    "cycles_remaining": _cycles("remaining"),
    "as_of_date": _date_of("as_of_s"),
    "knee_date": _date_of("knee.time_s"),
    "eol_date": _date_of("eol.time_s"),
    "eol_lower_date": _date_of("eol.lower_s"),
    "eol_upper_date": _date_of("eol.upper_s"),
    "knee_cycle": _cycle_of("knee"),
    "eol_cycle": _cycle_of("eol"),
}
WHAT_IF = {
    **{f"what_if_{name}": _gain(float, name) for name in ("gain_s", "lower_s", "upper_s")},
    "what_if_basis": _gain(str, "basis"),
}
"""These follow the others under a change of use."""
COLUMNS = {
    **_fields(str, "cell_id", "cohort", "model_version", "status", "reason", "knee.state", "knee.method", "eol.state"),
    **_fields(bool, "simulated", "knee.observed", "eol.observed"),
    **_fields(float, "as_of_s", "soh", "interval_level", "fade_rank"),
    **_fields(float, "knee.time_s", "knee.lower_s", "knee.upper_s", "eol.time_s", "eol.lower_s", "eol.upper_s"),
    **_fields(float, "knee.horizon_s", "knee.probability_within_horizon"),
    "horizon_s": Column(float, attrgetter("forecast.knee.horizon_s")),
    "probability_within_horizon": Column(float, attrgetter("forecast.knee.probability_within_horizon")),
    "days_to_knee": _days_until("knee"),
    "days_to_eol": _days_until("eol"),
    "alert_state": Column(str, attrgetter("alert_state")),
    "pack_id": Column(str, attrgetter("pack_id")),
    "retired": Column(bool, attrgetter("retired")),
    **_NEWER,
    **WHAT_IF,
}

_KNEE = ("knee_state", "knee_time_s", "knee_lower_s", "knee_upper_s")
_EOL = ("eol_state", "eol_time_s", "eol_lower_s", "eol_upper_s")
_KNEE_DETAILS = ("knee_method", "knee_horizon_s", "knee_probability_within_horizon")
_STANDING = ("alert_state", "pack_id", "retired")

FORECAST_COMMAND = (
    *("cell_id", "cohort", "model_version", "as_of_s", "status", "reason", "simulated", "soh", "fade_rank"),
    *(*_KNEE, "knee_observed", *_EOL, "eol_observed", *_KNEE_DETAILS, *_STANDING, *_NEWER),
)
EXPORT_COMMAND = (
    *("cell_id", "cohort", "simulated", "model_version", "status", "reason"),
    *("as_of_s", "soh", "interval_level", "fade_rank"),
    *(*_KNEE, "knee_observed", *_KNEE_DETAILS, *_EOL, "eol_observed", *_STANDING, *_NEWER),
)
DOWNLOAD = (
    *("cell_id", "pack_id", "cohort", "alert_state", "status", "retired", "simulated", "as_of_s", "soh", "horizon_s"),
    *(*_KNEE, *_EOL, "probability_within_horizon", "model_version", "days_to_knee", "days_to_eol", *_NEWER),
)


def forecast_rows(forecasts: Iterable[StoredForecast], names: Sequence[str]) -> Iterator[list[Any]]:
    """A row for each forecast, with the columns that are named."""
    readers = [COLUMNS[name].value for name in names]
    return ([read(stored) for read in readers] for stored in forecasts)


def forecast_csv(
    forecasts: Iterable[StoredForecast],
    names: Sequence[str],
    labels: Mapping[str, Mapping[str, str]],
    line_end: str = "\n",
) -> Iterator[str]:
    """The same as the pieces of a CSV file. The `labels` of each cell follow, in columns such as `label_site`."""
    counts = Counter(name for own in labels.values() for name in own)
    label_names = sorted(name for name, _ in counts.most_common(MOST_LABEL_COLUMNS))
    readers = [COLUMNS[name].value for name in names]

    def row(stored: StoredForecast) -> list[Any]:
        own = labels.get(stored.forecast.cell_id, {})
        return [read(stored) for read in readers] + [own.get(name) for name in label_names]

    return csv_pieces([*names, *(f"label_{name}" for name in label_names)], map(row, forecasts), line_end)
