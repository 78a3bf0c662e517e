"""The fleet table as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import Row

from kneecast.units import DAY_S
from kneecast_services.exporter.spreadsheet import spreadsheet_safe
from kneecast_services.store.schema import NO_MODEL

_TEXTS = ("cell_id", "pack_id", "cohort")
_PLAIN = (
    *("alert_state", "status", "retired", "simulated", "as_of_s", "soh", "horizon_s"),
    *(f"{event}_{part}" for event in ("knee", "eol") for part in ("state", "time_s", "lower_s", "upper_s")),
)
COLUMNS = (*_TEXTS, *_PLAIN, "probability", "model_version")
"""Those of the forecasts table that `csv_text` needs, in order."""
_HEADINGS = (*_TEXTS, *_PLAIN, "probability_within_horizon", "model_version", "days_to_knee", "days_to_eol")


def csv_text(batches: Iterable[Sequence[Row[Any]]]) -> Iterator[str]:
    """The file, a piece for each batch. It opens with a byte-order mark, without which Excel misreads UTF-8."""
    yield "\ufeff" + _lines([_HEADINGS])
    for rows in batches:
        yield _lines(map(_values, rows))


def _values(row: Row[Any]) -> list[object]:
    as_of_s = row.as_of_s
    days = [
        None if time_s is None else round((time_s - as_of_s) / DAY_S, 2) for time_s in (row.knee_time_s, row.eol_time_s)
    ]
    version = None if row[-1] == NO_MODEL else row[-1]
    return [*map(spreadsheet_safe, row[: len(_TEXTS)]), *row[len(_TEXTS) : -1], version, *days]


def _lines(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
