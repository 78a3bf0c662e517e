"""Forecasts as rows of a table, which is the same in `forecast --csv`, in `export` and on the web."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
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


def _event(name: str) -> dict[str, Column]:
    return {
        **_fields(str, f"{name}.state"),
        **_fields(float, f"{name}.time_s", f"{name}.lower_s", f"{name}.upper_s"),
        **_fields(bool, f"{name}.observed", f"{name}.extrapolated"),
        f"{name}_date": _date_of(f"{name}.time_s"),
        f"{name}_cycle": _cycle_of(name),
        f"days_to_{name}": _days_until(name),
    }


COLUMNS = {
    **_fields(str, "cell_id"),
    "pack_id": Column(str, attrgetter("pack_id")),
    **_fields(str, "cohort"),
    "alert_state": Column(str, attrgetter("alert_state")),
    "retired": Column(bool, attrgetter("retired")),
    **_fields(bool, "simulated"),
    **_fields(str, "model_version", "status", "reason"),
    **_fields(float, "as_of_s"),
    "as_of_date": _date_of("as_of_s"),
    **_fields(float, "interval_level", "soh", "soh_lower", "soh_upper"),
    "health_sources": Column(str, lambda stored: "; ".join(stored.forecast.health_sources) or None),
    **_fields(str, "health_reason"),
    **_fields(float, "fade_rank", "resistance_ohm", "resistance_rise", "voltage_gap_v"),
    **_fields(bool, "weak"),
    "cycles_so_far": _cycles("so_far"),
    "cycles_remaining": _cycles("remaining"),
    **_event("knee"),
    **_fields(str, "knee.method"),
    **_fields(float, "knee.horizon_s", "knee.probability_within_horizon"),
    **_event("eol"),
    "eol_lower_date": _date_of("eol.lower_s"),
    "eol_upper_date": _date_of("eol.upper_s"),
}
WHAT_IF = {
    **{f"what_if_{name}": _gain(float, name) for name in ("gain_s", "lower_s", "upper_s")},
    "what_if_basis": _gain(str, "basis"),
}
"""These follow the others under a change of use."""


def forecast_rows(forecasts: Iterable[StoredForecast]) -> Iterator[list[Any]]:
    return ([column.value(stored) for column in COLUMNS.values()] for stored in forecasts)


def forecast_csv(
    forecasts: Iterable[StoredForecast],
    labels: Mapping[str, Mapping[str, str]],
    columns: Mapping[str, Column] = COLUMNS,
    line_end: str = "\n",
) -> Iterator[str]:
    """The same as the pieces of a CSV file. The `labels` of each cell follow, in columns such as `label_site`."""
    counts = Counter(name for own in labels.values() for name in own)
    label_names = sorted(name for name, _ in counts.most_common(MOST_LABEL_COLUMNS))
    readers = [column.value for column in columns.values()]

    def row(stored: StoredForecast) -> list[Any]:
        own = labels.get(stored.forecast.cell_id, {})
        return [read(stored) for read in readers] + [own.get(name) for name in label_names]

    return csv_pieces([*columns, *(f"label_{name}" for name in label_names)], map(row, forecasts), line_end)
