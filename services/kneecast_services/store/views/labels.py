"""Cells' labels, such as site or supplier: finding cells by them, listing them, and comparing their values."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from statistics import median
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import Select, Text, cast, column, func, select, true, union

from kneecast.errors import BadInput
from kneecast.planning.replacements import MOST_GROUPS, group_of
from kneecast_services.store.engines.database import Database
from kneecast_services.store.forecasting.packs import pack_of_cell
from kneecast_services.store.schema import cells, forecast_history, forecasts, pack_forecasts

SIMULATOR_LABELS = ("simulated", "simulation")
_CELLS_SAMPLED = 2000
"""Labels are suggested from so many cells and as many packs, since reading all would slow a large fleet's pages."""
_MOST_SUGGESTED = 100
_LABELS_AS_TEXT = cast(cells.c.labels, Text)
"""Most cells share their labels with many others, so each distinct text need be parsed only once."""


class Group(BaseModel):
    """The cells that have one value of a label, or that are in one cohort."""

    value: str | None = Field(description="Null for the cells without the label")
    cells: int = Field(description="Retired ones too")
    packs: int = Field(description="The packs that they make up, packs of one too. Pack-mates age alike")
    in_service: int
    with_alert: int = Field(description="Cells in service in any alert state but `healthy`")
    weak: int = Field(description="Cells in service that are clearly weaker than their pack-mates")
    median_soh: float | None = Field(description="Of the cells in service")
    median_age_s: float | None = Field(description="Of the cells in service, at their latest data")
    median_life_s: float | None = Field(description="Of the cells with an end of life, whether seen or forecast")
    lives_seen: int
    lives_forecast: int
    cycle_s: float | None = Field(description="If their clocks all count cycles alike, the seconds for one")
    simulated: bool = Field(description="Some of the cells are simulated")


def cells_labelled(database: Database, text: str) -> Select[Any]:
    """The ids of the cells with a label `name=value`, or with `text` in a label's value, ignoring ASCII case."""
    each = func.json_each if database.is_sqlite else func.json_each_text
    label = each(cells.c.labels).table_valued(column("key", Text), column("value", Text), joins_implicitly=True)
    is_whole = label.c.key + "=" + label.c.value == text
    is_part = label.c.value.icontains(text, autoescape=True) & label.c.key.not_in(SIMULATOR_LABELS)
    return select(cells.c.cell_id).join(label, true()).where(is_whole | is_part)


def is_known(database: Database, text: str) -> bool:
    """Whether there is such a cell."""
    with database.reading() as connection:
        return connection.execute(cells_labelled(database, text).limit(1)).first() is not None


def holds_only_simulated(database: Database) -> bool:
    with database.reading() as connection:
        texts = connection.scalars(select(_LABELS_AS_TEXT).distinct())
        return all(json.loads(text).get("simulated") == "true" for text in texts)


def packs_with_label(database: Database, text: str) -> Select[str]:
    """The ids of the packs that have such a cell."""
    return cells_labelled(database, text).with_only_columns(pack_of_cell(cells))


def packs_labelled(database: Database, text: str) -> set[str]:
    with database.reading() as connection:
        return set(connection.scalars(packs_with_label(database, text)))


def suggested_labels(database: Database) -> list[str]:
    """Common labels, each as `name=value`."""
    counts = Counter(f"{name}={value}" for name, value in _sampled(database))
    return sorted(label for label, _ in counts.most_common(_MOST_SUGGESTED))


def label_names(database: Database) -> list[str]:
    """The names of the labels by which the fleet can be divided."""
    return sorted({name for name, _ in _sampled(database)} - {"cohort"})


def _sampled(database: Database) -> list[tuple[str, str]]:
    with database.reading() as connection:
        samples = (select(cast(one.c.labels, Text)).limit(_CELLS_SAMPLED).subquery() for one in (cells, pack_forecasts))
        texts = connection.scalars(union(*map(select, samples))).all()
    return [label for text in texts for label in json.loads(text).items() if label[0] not in SIMULATOR_LABELS]


def labels_by_cell(database: Database) -> dict[str, dict[str, str]]:
    """Every cell's labels. Cells with the same labels share one dictionary."""
    parse = cache(json.loads)
    with database.reading() as connection:
        return {cell_id: parse(text) for cell_id, text in connection.execute(select(cells.c.cell_id, _LABELS_AS_TEXT))}


def compare(database: Database, by: str, cohort: str | None = None) -> list[Group]:
    """A group for each value of the label named `by`, or for each cohort if that is `cohort`."""
    latest, past = forecasts.c, forecast_history.c
    first_datum_s = select(past.start_s).where(past.cell_id == latest.cell_id).order_by(past.as_of_s.desc()).limit(1)
    query = select(
        *(latest.cohort, latest.pack_id, latest.retired, latest.alert_state, latest.weak, latest.simulated),
        *(latest.soh, latest.as_of_s, latest.eol_time_s, latest.eol_observed, cells.c.cycle_s),
        func.coalesce(cells.c.started_at_s, first_datum_s.scalar_subquery()).label("start_s"),
        _LABELS_AS_TEXT.label("labels"),
    ).join_from(forecasts, cells, latest.cell_id == cells.c.cell_id)
    members, parse = defaultdict(list), cache(json.loads)
    with database.reading() as connection:
        for row in connection.execute(query.where(latest.cohort == cohort) if cohort else query):
            members[group_of(row.cohort, parse(row.labels), by)].append(row)
    if list(members) == [None]:
        raise BadInput(f"no cell with a forecast has a label named {by!r}")
    if len(members) > MOST_GROUPS:
        raise BadInput(f"{by!r} has {len(members):,} values, and at most {MOST_GROUPS} can be compared")
    return [_group(value, members[value]) for value in sorted(members, key=lambda value: (value is None, value))]


def _group(value: str | None, rows: Sequence[Any]) -> Group:
    in_service = [row for row in rows if not row.retired]
    healths = [row.soh for row in in_service if row.soh is not None]
    ages_s = [row.as_of_s - row.start_s for row in in_service if row.as_of_s is not None and row.start_s is not None]
    dated = [row for row in rows if row.eol_time_s is not None and row.start_s is not None]
    lives_seen = sum(row.eol_observed for row in dated)
    cycles_s = {row.cycle_s for row in rows}
    return Group(
        value=value,
        cells=len(rows),
        packs=len({row.pack_id for row in rows} - {None}) + sum(row.pack_id is None for row in rows),
        in_service=len(in_service),
        with_alert=sum(row.alert_state != "healthy" for row in in_service),
        weak=sum(row.weak for row in in_service),
        median_soh=median(healths) if healths else None,
        median_age_s=median(ages_s) if ages_s else None,
        median_life_s=median(row.eol_time_s - row.start_s for row in dated) if dated else None,
        lives_seen=lives_seen,
        lives_forecast=len(dated) - lives_seen,
        cycle_s=cycles_s.pop() if len(cycles_s) == 1 else None,
        simulated=any(row.simulated for row in rows),
    )
