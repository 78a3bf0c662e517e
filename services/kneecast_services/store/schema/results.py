"""What the forecaster writes."""

from typing import Any

from sqlalchemy import JSON, Boolean, Column, Double, Index, Integer, LargeBinary, Table, Text, false

from kneecast_services.store.schema.base import ID, SERIAL, cell_key, metadata

UNDATED, ENDED, RETIRED = 1e12, 2e12, 3e12
"""Tiers of `urgency`, each beyond any number of seconds that a forecast can give."""
PAST_END, ON_LAB_CLOCK, NO_END = -1e12, 1e12, 2e12
"""Tiers of `end_order`. Between the first two lie the dates of the calendar."""


def event_figures() -> list[Column[Any]]:
    """The states and times of a knee and an end of life."""
    times = [Column(f"{event}_{part}_s", Double) for event in ("knee", "eol") for part in ("time", "lower", "upper")]
    return [Column("knee_state", Text, nullable=False), Column("eol_state", Text, nullable=False), *times]


def forecast_figures() -> list[Column[Any]]:
    """The figures of a forecast, as columns for sorting and for Grafana."""
    return [
        Column("status", Text, nullable=False),
        Column("soh", Double),
        *event_figures(),
        Column("horizon_s", Double),
        Column("probability", Double),
        Column("made_at", Double, nullable=False),
    ]


def acknowledgement() -> list[Column[Any]]:
    """When an operator acknowledged an alert, and with what note. Both are null until then."""
    return [Column("acknowledged_at", Double), Column("acknowledged_note", Text)]


forecasts = Table(
    "forecasts",  # each cell's latest
    metadata,
    cell_key(),
    Column("cohort", ID, nullable=False),
    Column("pack_id", ID),
    Column("model_version", Integer, nullable=False),
    Column("as_of_s", Double),
    *forecast_figures(),
    Column("eol_observed", Boolean, nullable=False),
    Column("knee_observed", Boolean, nullable=False),
    Column("urgency", Double, nullable=False),  # the riskiest cell has the lowest
    Column("retired", Boolean, nullable=False),
    Column("simulated", Boolean, nullable=False),
    Column("alert_state", Text, nullable=False),
    Column("alert_memory", Text, nullable=False),
    Column("body", Text, nullable=False),  # the Forecast message
    Column("soh_lower", Double),
    Column("soh_upper", Double),
    Column("weak", Boolean, nullable=False, server_default=false()),
    Column("eol_extrapolated", Boolean, nullable=False, server_default=false()),
    Column("cohort_error_share", Double),
    # The cell's data was corrected since, so its next forecast sets its alert state without regard to this one.
    Column("corrected", Boolean, nullable=False, server_default=false()),
    *acknowledgement(),  # of a lone cell's present alert state: emptied when that changes
    # These cover the lists and counts, which would otherwise read every row's body.
    Index(
        "forecasts_by_risk",
        "urgency",
        "cell_id",
        "cohort",
        "pack_id",
        "alert_state",
        "status",
        "retired",
        "soh",
        "as_of_s",
        "eol_time_s",
    ),
    Index("forecasts_by_state", "cohort", "alert_state", "retired", "simulated", "status"),
    Index("forecasts_by_pack", "pack_id", "urgency", "alert_state", "retired", "cohort", "cell_id"),
    Index("forecasts_by_health", "retired", "soh_lower", "soh_upper", "cell_id"),
    Index("forecasts_by_weakness", "weak", "retired", "cohort", "cell_id"),
)

pack_forecasts = Table(
    "pack_forecasts",  # each pack's latest
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("cohort", ID, nullable=False),
    Column("as_of_s", Double),
    Column("status", Text, nullable=False),
    Column("cells", Integer, nullable=False),
    Column("weak_cells", Integer, nullable=False),
    Column("soh", Double),
    *event_figures(),
    Column("eol_extrapolated", Boolean, nullable=False),
    Column("cohort_error_share", Double, nullable=False),
    Column("retired", Boolean, nullable=False),
    Column("simulated", Boolean, nullable=False),
    Column("labels", JSON, nullable=False),
    Column("body", Text, nullable=False),  # the PackForecast message
    Column("end_order", Double, nullable=False, server_default="0"),  # the first to end has the lowest
    # This covers the list and its counts, which would otherwise read every row's body.
    Index("pack_forecasts_by_end", "retired", "end_order", "pack_id", "cohort", "as_of_s", "eol_time_s", "weak_cells"),
)

pack_summaries = Table(
    "pack_summaries",  # the `Summary` of each row of `pack_forecasts`
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("cohort", ID, nullable=False),
    Column("retired", Boolean, nullable=False),
    Column("limiting_cell", ID, nullable=False),
    Column("kind", Text, nullable=False),
    Column("figures", LargeBinary, nullable=False),
    Column("band", LargeBinary, nullable=False),
)

work_lists = Table(
    "work_lists",  # the list of work that each pack is on, now and as time passes with no news of it
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("from_at", Double, primary_key=True),
    Column("until_at", Double, nullable=False),
    Column("list", Text, nullable=False),  # week, later or acknowledged
    Column("place", Double, nullable=False),  # the most urgent on its list has the lowest
    Index("work_lists_in_order", "list", "place", "pack_id", "from_at", "until_at"),
)

packs_due = Table(
    "packs_due",  # the packs whose forecast is behind those of their cells; a lone cell's has its id
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("marked_at", Double, nullable=False),
    Index("packs_due_by_time", "marked_at"),
)

forecast_history = Table(
    "forecast_history",
    metadata,
    cell_key(),
    Column("as_of_s", Double, primary_key=True),
    Column("model_version", Integer, primary_key=True, autoincrement=False),
    Column("start_s", Double, nullable=False),
    *forecast_figures(),
)

roll_ups = Table(
    "roll_ups",  # of each cell's own readings; a cache, so any row may be deleted
    metadata,
    cell_key(),
    Column("data", LargeBinary, nullable=False),
    Column("derived", JSON, nullable=False),  # for Grafana: some [time_s, capacity_ah] of the full discharges
)

alerts = Table(
    "alerts",  # the changes of lone cells' states, and those of all cells from before packs had alerts
    metadata,
    cell_key(),
    Column("transition", Integer, primary_key=True, autoincrement=False),
    Column("state", Text, nullable=False),
    Column("previous_state", Text, nullable=False),
    Column("as_of_s", Double),
    Column("raised_at", Double, nullable=False),
    *acknowledgement(),
    Index("alerts_by_time", "raised_at"),
)

pack_alerts = Table(
    "pack_alerts",  # the changes of packs' states, and the findings that were new or ended
    metadata,
    Column("pack_id", ID, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("change", Text, nullable=False),
    Column("cause", Text, nullable=False),  # the state that was entered, or the kind of finding
    Column("state", Text, nullable=False),
    Column("previous_state", Text, nullable=False),
    Column("cell_id", ID, nullable=False),
    Column("cohort", ID, nullable=False),
    Column("lone", Boolean, nullable=False),
    Column("simulated", Boolean, nullable=False),
    Column("is_open", Boolean, nullable=False),  # the pack is still in that state, or the finding has not ended
    Column("retired", Boolean, nullable=False),
    Column("as_of_s", Double),
    Column("raised_at", Double, nullable=False),
    Column("finding", Text),  # the Finding message, as it was announced
    Column("latest_finding", Text),  # and as it last showed
    Column("of_several_cells", Boolean, nullable=False),
    Column("seen_s", Double),  # when that was; null if the data has been corrected since
    *acknowledgement(),
    Column("acknowledged_size", Double),  # how large the finding was then
    Index("pack_alerts_by_time", "raised_at"),
    Index("pack_alerts_that_stand", "is_open", "pack_id"),
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", SERIAL, primary_key=True),
    Column("kind", Text, nullable=False),  # forecast, pack or alert
    Column("cell_id", ID, nullable=False),  # the message's key, so for a pack its id
    Column("body", Text, nullable=False),  # empty but for alerts
    Index("outbox_by_cell", "cell_id"),
    sqlite_autoincrement=True,
)
