"""Writes the four dashboards in dashboards/. Edit this file, not them: `python deploy/grafana/build_dashboards.py`."""

import json
from pathlib import Path
from typing import Any

from kneecast.alerts.workshop import CAUSES, DAYS_ALLOWED, DAYS_ALLOWED_UNDATED, action

Json = dict[str, Any]

YEAR_S = 31_557_600
STORE = {"type": "grafana-postgresql-datasource", "uid": "kneecast-store"}
METRICS = {"type": "prometheus", "uid": "kneecast-metrics"}
STATES = {
    "healthy": ("Healthy", "green"),
    "end_near": ("Near its end", "yellow"),
    "knee_imminent": ("Knee imminent", "orange"),
    "knee_passed": ("Knee passed", "red"),
    "end_of_life": ("End of life", "purple"),
}
STATE_NAMES = [
    {"type": "value", "options": {state: {"text": text, "color": colour} for state, (text, colour) in STATES.items()}}
]
PAGES = "http://127.0.0.1:8000"
"""Where a browser finds `kneecast serve`. Habits and exposure are not stored, so only its pages have them."""
LINK = [{"title": "Its dashboard", "url": "/d/kneecast-cell?var-cell=${__value.raw:percentencode}"}]


def text_of(variable: str) -> str:
    """SQL for the text in a dashboard variable, NULL if it is empty.

    Grafana pastes variables into the query. Its `sqlstring` format alters double quotes and lets macros such as
    `$__timeFrom()` through; percent-encoded text holds nothing that SQL or Grafana could act on.
    """
    return f"""(SELECT convert_from(string_agg(CASE length(piece[1]) WHEN 3 THEN decode(substr(piece[1], 2), 'hex')
        ELSE convert_to(piece[1], 'UTF8') END, '' ORDER BY place), 'UTF8')
        FROM regexp_matches('${{{variable}:percentencode}}', '%..|.', 'g') WITH ORDINALITY AS pieces(piece, place))"""


def sql(query: str) -> Json:
    return {"datasource": STORE, "editorMode": "code", "rawQuery": True, "format": "table", "rawSql": _one_line(query)}


def promql(query: str, legend: str) -> Json:
    return {"datasource": METRICS, "expr": query, "legendFormat": legend}


def _one_line(query: str) -> str:
    return " ".join(query.split())


def field(name: str, **properties: Any) -> Json:
    """An override for one column or series. Write `custom.lineWidth` as `custom_lineWidth`."""
    settings = [{"id": key.replace("_", "."), "value": value} for key, value in properties.items()]
    return {"matcher": {"id": "byName", "options": name}, "properties": settings}


def pack_page(title: str, section: str) -> Json:
    """A link for a table that has the column Pack."""
    return {"title": title, "url": f"{PAGES}/pack?id=${{__data.fields.Pack:percentencode}}#{section}"}


def fixed(colour: str) -> Json:
    return {"mode": "fixed", "fixedColor": colour}


def panel(
    kind: str, title: str, size: tuple[int, int], *targets: Json, fields: list[Json] | None = None, **defaults: Any
) -> Json:
    options: dict[str, Json] = {
        "stat": {"reduceOptions": {"calcs": ["lastNotNull"], "fields": "/.*/"}, "textMode": "value_and_name"},
        "trend": {"xField": "Days from latest data", "tooltip": {"mode": "multi"}},
        "barchart": {"legend": {"showLegend": False}},
    }
    return {
        "type": kind,
        "title": title,
        "gridPos": {"w": size[0], "h": size[1]},
        "datasource": targets[0]["datasource"],
        "targets": [{"refId": chr(ord("A") + number), **target} for number, target in enumerate(targets)],
        "options": options.get(kind, {}),
        "fieldConfig": {"defaults": defaults, "overrides": fields or []},
    }


def dashboard(name: str, title: str, panels: list[Json], text_box: tuple[str, str] | None = None) -> Json:
    """Lays the panels out in rows, left to right."""
    left = top = 0
    for number, placed in enumerate(panels, 1):
        placed["id"] = number
        placed["gridPos"] |= {"x": left, "y": top}
        left = (left + placed["gridPos"]["w"]) % 24
        top += 0 if left else placed["gridPos"]["h"]
    empty_box = {"type": "textbox", "query": "", "current": {"text": "", "value": ""}}
    variables = [empty_box | {"name": text_box[0], "label": text_box[1]}] if text_box else []
    return {
        "uid": f"kneecast-{name}",
        "title": title,
        "tags": ["kneecast"],
        "schemaVersion": 39,
        "refresh": "1m",
        "time": {"from": "now-6h", "to": "now"},
        "links": [{"type": "dashboards", "tags": ["kneecast"], "title": "Kneecast"}],
        "templating": {"list": variables},
        "panels": panels,
    }


# Times under 20 years are on a lab clock, which stands still between data.
ON_CALENDAR = "as_of_s >= 631152000"
NOW = f"CASE WHEN {ON_CALENDAR} THEN greatest(extract(epoch FROM now())::float, as_of_s) ELSE as_of_s END"


def days_until(column: str) -> str:
    """As a calendar counts them from today, or on a lab clock from the latest data."""
    return f"""CASE WHEN {ON_CALENDAR} THEN floor({column} / 86400) - floor({NOW} / 86400)
        ELSE round((({column} - as_of_s) / 86400)::numeric, 1)::float END"""


def day_of(column: str) -> str:
    """A date in UTC, or the day of a lab test."""
    return f"""CASE WHEN {ON_CALENDAR} THEN to_char(to_timestamp({column}) AT TIME ZONE 'UTC', 'YYYY-MM-DD')
        ELSE 'day ' || round(({column} / 86400)::numeric, 1) END"""


def acknowledgement(table: str) -> str:
    return f"""CASE WHEN {table}.acknowledged_at IS NULL THEN '' ELSE concat('Yes. ', {table}.acknowledged_note) END
        AS "Acknowledged" """


ORIGIN = "CASE WHEN simulated THEN 'simulated' ELSE 'measured' END"
OUTLOOK = f"""alert_state AS "State", soh AS "Health", soh_lower AS "At least", soh_upper AS "At most",
    probability AS "Chance of knee", {day_of("eol_time_s")} AS "End of life",
    {days_until("knee_time_s")} AS "Days to knee", {days_until("eol_time_s")} AS "Days to end of life",
    status AS "Status", {ORIGIN} AS "Data" """
COLUMNS = [
    field("State", mappings=STATE_NAMES, custom_cellOptions={"type": "color-text"}),
    *(field(name, unit="percentunit", decimals=1) for name in ("Health", "At least", "At most")),
    field("Chance of knee", unit="percentunit", decimals=0),
    *(field(name, links=LINK) for name in ("Cell", "Weakest cell")),
    field("Pack", links=[*LINK, pack_page("Its page, to acknowledge", "main")]),
    field("Habits", links=[pack_page("What each habit costs", "habits")]),
    field("Exposure", links=[pack_page("Hours beyond the limits of use", "warranty")]),
]


def by_cause(values: Json, otherwise: str = "NULL") -> str:
    cases = " ".join(f"WHEN {cause!r} THEN {value!r}" for cause, value in values.items())
    return f"CASE cause {cases} ELSE {otherwise} END"


def number_in_label(name: str) -> str:
    """NULL unless the label holds a number."""
    return f"substring(labels::jsonb ->> '{name}' FROM '^ *([0-9]{{1,9}}(?:[.][0-9]+)?) *(?!.)')::float"


ENDED = "eol_state = 'passed'"
DRIFTED = " OR ".join(
    f"""body::jsonb -> 'findings' @> '[{{"kind": "{kind}"}}]'""" for kind in ("imbalance", "self_discharge")
)
SITE = "coalesce(labels::jsonb ->> 'site', '')"


def fleet() -> Json:
    """The front page of the web server, for a wall."""
    search = f"lower(coalesce({text_of('search')}, ''))"
    found = f"NOT retired AND strpos(lower(concat_ws(' ', pack_id, cohort, {SITE})), {search}) > 0"
    actions = {cause: action(cause) for cause in CAUSES if cause not in DAYS_ALLOWED}
    packs = f"""WITH packs AS (SELECT * FROM pack_forecasts WHERE {found}), on_lists AS (
        SELECT * FROM packs JOIN work_lists USING (pack_id)
        WHERE from_at <= extract(epoch FROM now()) AND extract(epoch FROM now()) < until_at)"""
    # A lone cell's state is kept with its forecast. Nothing raises an alert for a pack that is only overdue.
    jobs = f"""{packs}, raised AS (
            SELECT pack_id, cause, cell_id, latest_finding::jsonb AS finding, raised_at, acknowledged_at,
                acknowledged_note FROM pack_alerts WHERE is_open
            UNION ALL SELECT cell_id, alert_state, cell_id, NULL,
                (SELECT max(raised_at) FROM alerts WHERE alerts.cell_id = forecasts.cell_id), acknowledged_at,
                acknowledged_note FROM forecasts WHERE pack_id IS NULL AND alert_state <> 'healthy'
        ), listed AS (
            SELECT * FROM raised
            UNION ALL SELECT pack_id, 'overdue', body::jsonb ->> 'first_cell', NULL, NULL, NULL, NULL FROM on_lists
            WHERE eol_state = 'ahead' AND {ON_CALENDAR} AND eol_time_s < {NOW} AND status <> 'too_little_history'
                AND pack_id NOT IN (SELECT pack_id FROM raised WHERE finding IS NULL)
        ), jobs AS (
            SELECT *, greatest(0, CASE WHEN cause IN ('end_of_life', 'overdue') THEN 0
                WHEN finding IS NULL AND eol_time_s IS NOT NULL THEN {days_until("coalesce(eol_lower_s, eol_time_s)")}
                ELSE floor(raised_at / 86400) - floor(extract(epoch FROM now()) / 86400)
                    + {by_cause(DAYS_ALLOWED, str(DAYS_ALLOWED_UNDATED))} END) AS days_left
            FROM listed JOIN on_lists USING (pack_id)
        )"""
    totals = f"""{packs} SELECT (SELECT count(*) FROM on_lists WHERE list = 'week') AS "Due this week",
            (SELECT count(*) FROM on_lists WHERE list = 'later') AS "Due later",
            (SELECT count(*) FROM on_lists WHERE list = 'acknowledged') AS "Acknowledged",
            count(*) FILTER (WHERE {ENDED} OR {days_until("eol_time_s")} <= 365) AS "To replace in a year",
            count(*) FILTER (WHERE eol_time_s IS NULL AND NOT {ENDED}) AS "Have no date", count(*) AS "In service",
            count(*) FILTER (WHERE simulated) AS "Simulated" FROM packs"""
    work = f"""{jobs} SELECT pack_id AS "Pack", {SITE} AS "Site", cause AS "Cause", cell_id AS "Cell",
            days_left AS "Days left", coalesce(finding ->> 'action', {by_cause(actions)}) AS "Action",
            coalesce(finding ->> 'evidence', '') AS "Evidence", {acknowledgement("jobs")}, {ORIGIN} AS "Data"
        FROM jobs ORDER BY array_position(ARRAY['week', 'later', 'acknowledged'], list), place, pack_id,
            acknowledged_at IS NOT NULL, greatest(days_left, 7), array_position(ARRAY{list(CAUSES)}, cause) LIMIT 200"""
    first = f"""SELECT pack_id AS "Pack", {SITE} AS "Site", soh AS "Health",
            (body::jsonb ->> 'soh_lower')::float AS "At least", (body::jsonb ->> 'soh_upper')::float AS "At most",
            {day_of("eol_time_s")} AS "End of life", {days_until("eol_time_s")} AS "Days to end of life",
            {day_of("eol_lower_s")} AS "From", {day_of("eol_upper_s")} AS "Until", {day_of("knee_time_s")} AS "Knee",
            body::jsonb ->> 'weakest_cell' AS "Weakest cell", status AS "Status", {ORIGIN} AS "Data"
        FROM pack_forecasts WHERE {found} ORDER BY end_order, pack_id LIMIT 200"""
    tickets = promql("sum by (cause) (max by (cohort, cause, of) (kneecast_tickets))", "{{cause}}")
    panels = [
        panel("stat", "Packs", (24, 4), sql(totals), color=fixed("text")),
        panel("table", "Work to do", (24, 10), sql(work), fields=COLUMNS),
        panel("table", "The 200 packs that end first", (24, 11), sql(first), fields=COLUMNS),
        panel("timeseries", "Tickets by their most urgent cause", (24, 7), tickets, min=0),
    ]
    return dashboard("fleet", "This week", panels, ("search", "Pack, site or cohort"))


def packs() -> Json:
    in_service = "FROM pack_forecasts WHERE NOT retired"
    sites = f"""WITH sites AS (
            SELECT {SITE} AS site, count(*) AS packs, count(body::jsonb ->> 'usable_kwh') AS known,
                sum((body::jsonb ->> 'usable_kwh')::float) AS kwh, bool_or(simulated) AS simulated,
                sum((body::jsonb ->> 'recoverable_kwh')::float) FILTER (WHERE {DRIFTED}) AS recoverable_kwh,
                CASE WHEN count(DISTINCT {number_in_label("contract_kwh")}) = 1
                    THEN max({number_in_label("contract_kwh")}) END AS contract
            {in_service} GROUP BY 1
        ) SELECT site AS "Site", packs AS "Packs", round(kwh::numeric, 1)::float AS "Usable kWh",
            round(coalesce(recoverable_kwh, 0)::numeric, 1)::float AS "kWh from rebalancing",
            packs - known AS "Packs not counted", coalesce(contract::text, 'Not given') AS "Contract in kWh",
            CASE WHEN contract IS NULL THEN '' WHEN kwh >= contract THEN 'Met' WHEN known < packs THEN 'Not known'
                ELSE 'Short' END AS "Contract is", {ORIGIN} AS "Data"
        FROM sites ORDER BY kwh / contract NULLS LAST, site"""
    # What is overdue falls in the first quarter. The ranges of a plan take more than SQL, and are on the web page.
    plan = f"""WITH ends AS (
            SELECT eol_time_s - {NOW} AS ahead_s {in_service} AND eol_state = 'ahead'
        ) SELECT concat(3 * quarter, ' to ', 3 * quarter + 3) AS "Months from now", count(ahead_s) AS "Replacements"
        FROM generate_series(0, 7) AS quarter LEFT JOIN ends ON floor(greatest(ahead_s, 0) / {YEAR_S / 4:.0f}) = quarter
        GROUP BY quarter ORDER BY quarter"""
    asked = f"substring({text_of('years')} FROM '^ *([0-9]{{1,2}}(?:[.][0-9]+)?)')::float"
    warranty = f"""SELECT pack_id AS "Pack", CASE
                WHEN eol_state = 'beyond_horizon' OR eol_time_s IS NULL THEN 'Not known'
                WHEN coalesce(eol_upper_s, CASE WHEN {ENDED} THEN eol_time_s END) <= ends_s THEN 'Very likely'
                WHEN eol_time_s <= ends_s THEN 'Likely'
                WHEN eol_lower_s <= ends_s THEN 'Possible' ELSE 'Unlikely' END AS "Ends under warranty",
            years AS "Years", {day_of("ends_s")} AS "Warranty ends", {day_of("eol_time_s")} AS "End of life",
            'See its page' AS "Exposure", {ORIGIN} AS "Data"
        FROM pack_forecasts,
            LATERAL (SELECT coalesce({asked}, {number_in_label("warranty_years")}, 8) AS years) AS asked,
            LATERAL (SELECT (body::jsonb ->> 'started_at_s')::float + years * {YEAR_S} AS ends_s) AS warranty
        WHERE NOT retired AND ends_s IS NOT NULL ORDER BY eol_time_s - ends_s NULLS LAST, pack_id LIMIT 200"""
    panels = [
        panel("table", "Usable energy against the contract", (24, 7), sql(sites)),
        panel("barchart", "Packs by expected end of life", (10, 12), sql(plan), color=fixed("purple")),
        panel("table", "End of life against the warranty", (14, 12), sql(warranty), fields=COLUMNS),
    ]
    return dashboard("packs", "Sites, plan and warranty", panels, ("years", "Warranty in years (empty: its own, or 8)"))


def band(name: str, colour: str) -> list[Json]:
    """Shades the area between the series `NAME, upper` and `NAME, lower`."""
    edge = {"color": fixed(colour), "custom_lineWidth": 0, "custom_showPoints": "never"}
    return [
        field(name, color=fixed(colour), custom_lineWidth=2, custom_showPoints="never"),
        field(f"{name}, upper", custom_fillBelowTo=f"{name}, lower", custom_fillOpacity=20, **edge),
        field(f"{name}, lower", **edge),
    ]


def cell() -> Json:
    """A pack's id stands for the cell that limits it."""
    chosen = f"""WITH asked AS (SELECT {text_of("cell")} AS id), chosen AS (
        SELECT *, body::jsonb AS message FROM forecasts WHERE cell_id = coalesce(
            (SELECT cell_id FROM forecasts, asked WHERE cell_id = id),
            (SELECT coalesce(body::jsonb ->> 'first_cell', body::jsonb ->> 'weakest_cell')
                FROM pack_forecasts, asked WHERE pack_id = id),
            (SELECT min(cell_id) FROM forecasts, asked WHERE pack_id = id),
            (SELECT cell_id FROM forecasts, asked WHERE id IS NULL ORDER BY urgency, cell_id LIMIT 1)))"""
    mates = f"""{chosen} SELECT mate.cell_id AS "Cell", coalesce(module::text, '') AS "Module",
            coalesce((SELECT string_agg(finding ->> 'kind', ', ')
                FROM jsonb_array_elements(mate.body::jsonb -> 'findings') AS finding
                WHERE finding -> 'cells' <> '[]'), '') AS "Findings", mate.soh AS "Health",
            round(1000 * (mate.body::jsonb ->> 'voltage_gap_v')::numeric, 1)::float AS "mV against the median"
        FROM chosen JOIN forecasts AS mate ON mate.pack_id = chosen.pack_id OR mate.cell_id = chosen.cell_id
            JOIN cells ON cells.cell_id = mate.cell_id
        WHERE NOT mate.retired OR chosen.retired ORDER BY 3 DESC, 5, 4, 1"""
    summary = f"""{chosen} SELECT cell_id AS "Cell", coalesce(pack_id, cell_id) AS "Pack", {OUTLOOK},
        model_version AS "Model" FROM chosen"""

    def figure(path: str, digits: int) -> str:
        return f"coalesce(round((pack.body::jsonb #>> '{{{path}}}')::numeric, {digits})::text, 'Not known')"

    use = f"""{chosen} SELECT pack.pack_id AS "Pack", {figure("usable_kwh", 1)} AS "Usable kWh",
            {figure("cycles,so_far", 0)} AS "Full cycles so far", {figure("cycles,per_day", 2)} AS "Full cycles a day",
            'See what each costs' AS "Habits", 'See its hours beyond the limits' AS "Exposure"
        FROM chosen JOIN pack_forecasts AS pack ON pack.pack_id = coalesce(chosen.pack_id, cell_id)"""
    names = ["Measured", "Estimated", "Estimated, lower", "Estimated, upper"]
    names += ["Forecast", "Forecast, lower", "Forecast, upper", "Knee", "End of life"]
    pivot = ", ".join(f"""avg(soh) FILTER (WHERE series = '{name}') AS "{name}" """ for name in names)
    # Days rather than dates, because lab cells keep their own clocks and Grafana's time range hides the future.
    health = f"""{chosen}, curve AS (
            SELECT 'Measured' AS series, time_ms / 1000.0::float AS time_s,
                capacity_ah / (message ->> 'reference_capacity_ah')::float AS soh
            FROM readings JOIN chosen USING (cell_id) WHERE capacity_ah > 0
            UNION ALL SELECT 'Measured', time_ms / 1000.0::float,
                coalesce(coalesce(pack_readings.soh, energy_kwh / nominal_energy_kwh) * nominal_capacity_ah,
                    capacity_ah)
                / (message ->> 'reference_capacity_ah')::float
            FROM chosen JOIN cells USING (cell_id)
                JOIN pack_readings ON pack_readings.pack_id = coalesce(cells.pack_id, cell_id)
            WHERE time_ms / 1000.0 BETWEEN (message ->> 'started_at_s')::float AND as_of_s
            UNION ALL SELECT 'Measured', (pair ->> 0)::float,
                (pair ->> 1)::float / (message ->> 'reference_capacity_ah')::float
            FROM roll_ups JOIN chosen USING (cell_id), json_array_elements(derived) AS pair
            UNION ALL SELECT 'Estimated', past.as_of_s, past.soh
            FROM forecast_history AS past JOIN chosen USING (cell_id) WHERE message ->> 'health_history' IS NULL
            UNION ALL SELECT name || suffix, time_s::float, (message -> path -> part ->> (place::int - 1))::float
            FROM chosen, (VALUES ('Estimated', 'health_history'), ('Forecast', 'trajectory')) AS paths(name, path),
                jsonb_array_elements_text(message -> path -> 'time_s') WITH ORDINALITY AS t(time_s, place),
                (VALUES ('', 'soh'), (', lower', 'lower'), (', upper', 'upper')) AS parts(suffix, part)
        ), points AS (
            SELECT * FROM curve
            UNION ALL SELECT 'Knee', unnest(ARRAY[knee_lower_s, knee_time_s, knee_upper_s]),
                (SELECT curve.soh FROM curve WHERE series NOT LIKE '%,%' AND curve.soh IS NOT NULL
                ORDER BY abs(time_s - knee_time_s) LIMIT 1) FROM chosen
            UNION ALL SELECT 'End of life', unnest(ARRAY[eol_lower_s, eol_time_s, eol_upper_s]),
                (message ->> 'eol_soh')::float FROM chosen
        ) SELECT (time_s - (SELECT as_of_s FROM chosen)) / 86400 AS "Days from latest data", {pivot}
        FROM points WHERE time_s IS NOT NULL GROUP BY 1 ORDER BY 1"""
    dates = ", ".join(
        f"""(past.{event}_{part}_s - chosen.as_of_s) / 86400 AS "{name}{suffix}" """
        for event, name in (("knee", "Knee"), ("eol", "End of life"))
        for part, suffix in (("time", ""), ("lower", ", lower"), ("upper", ", upper"))
    )
    drift = f"""{chosen} SELECT DISTINCT ON (1) (past.as_of_s - chosen.as_of_s) / 86400 AS "Days from latest data",
        {dates} FROM forecast_history AS past JOIN chosen USING (cell_id) ORDER BY 1, past.made_at DESC"""
    reasons = f"""{chosen} SELECT 'Doubt' AS "Kind", message ->> 'reason' AS "Reason" FROM chosen WHERE status <> 'ok'
        UNION ALL SELECT 'Finding', concat_ws(' ', finding ->> 'evidence', finding ->> 'action')
        FROM chosen JOIN pack_forecasts AS pack ON pack.pack_id = coalesce(chosen.pack_id, cell_id),
            jsonb_array_elements(pack.body::jsonb -> 'findings') AS finding
        UNION ALL SELECT 'Its health', message ->> 'health_reason' FROM chosen
        WHERE message ->> 'health_reason' IS NOT NULL
        UNION ALL SELECT 'Its dates', jsonb_array_elements_text(message -> 'drivers') FROM chosen
        UNION ALL SELECT 'Resembles', jsonb_array_elements_text(message -> 'similar_cells') FROM chosen"""
    bar = {"custom_showPoints": "always", "custom_pointSize": 9, "custom_lineWidth": 3}
    health_fields = [
        field("Days from latest data", unit="none"),
        field("Measured", color=fixed("text"), custom_drawStyle="points", custom_pointSize=4),
        *band("Estimated", "green"),
        *band("Forecast", "blue"),
        field("Knee", color=fixed("orange"), **bar),
        field("End of life", color=fixed("purple"), **bar),
    ]
    joined = {"spanNulls": True}
    drift_fields = [*band("Knee", "orange"), *band("End of life", "purple")]
    panels = [
        panel("table", "Outlook", (24, 4), sql(summary), fields=COLUMNS),
        panel("table", "The pack's energy and use", (24, 4), sql(use), fields=COLUMNS),
        panel(
            "trend", "State of health", (24, 13), sql(health), fields=health_fields, unit="percentunit", custom=joined
        ),
        panel("table", "Why", (12, 10), sql(reasons)),
        panel("table", "The pack's cells, the odd ones first", (12, 10), sql(mates), fields=COLUMNS),
        panel("trend", "How the forecast has moved, in days", (24, 9), sql(drift), fields=drift_fields),
    ]
    return dashboard("cell", "One pack or cell", panels, ("cell", "Its id (empty: the riskiest)"))


def pipeline() -> Json:
    def rate(counter: str, label: str = "") -> str:
        return f"sum by ({label}) (rate(kneecast_{counter}_total[$__rate_interval]))"

    def graph(title: str, unit: str, *series: tuple[str, str]) -> Json:
        return panel("timeseries", title, (8, 7), *(promql(*one) for one in series), unit=unit, min=0)

    delay = "histogram_quantile({}, sum by (le) (rate(kneecast_forecast_delay_seconds_bucket[$__rate_interval])))"
    panels = [
        graph("Connected workers", "none", ("sum by (service) (kneecast_ready)", "{{service}}")),
        graph("Throughput", "cps", (rate("samples"), "samples"), (rate("messages", "topic"), "{{topic}}")),
        graph("Messages waiting", "short", ("sum by (topic) (kneecast_consumer_lag_messages)", "{{topic}}")),
        graph("Rejected, by reason", "cps", (rate("rejected", "reason"), "{{reason}}")),
        graph(
            "Lost in the last hour",
            "short",
            ("sum(increase(kneecast_lost_seconds_total[1h]))", "seconds of telemetry"),
            ("sum(increase(kneecast_expired_messages_total[1h]))", "expired messages"),
        ),
        graph("Checkpoint age", "s", ("max by (instance) (kneecast_checkpoint_age_seconds)", "{{instance}}")),
        graph("Forecasts", "cps", (rate("forecasts", "status"), "{{status}}")),
        graph("Forecast delay", "s", (delay.format(0.5), "median"), (delay.format(0.95), "95th percentile")),
        graph(
            "Waiting",
            "short",
            ("max by (cohort) (kneecast_forecast_backlog_cells)", "cells of {{cohort}}"),
            ("max by (kind) (kneecast_outbox_messages)", "unpublished {{kind}}s"),
        ),
        graph("Silent cells", "short", ("max by (cohort) (kneecast_stale_cells)", "{{cohort}}")),
        graph("Model age", "s", ("max by (cohort) (kneecast_model_age_seconds)", "{{cohort}}")),
        graph(
            "Model error in end of life", "percent", ("max by (cohort) (kneecast_model_error_percent)", "{{cohort}}")
        ),
        graph("Interruptions", "cps", (rate("interruptions", "service"), "{{service}}")),
        graph(
            "Processor",
            "percentunit",
            ('rate(process_cpu_seconds_total{job=~"kneecast.*"}[$__rate_interval])', "{{job}}"),
        ),
        graph("Memory", "bytes", ('process_resident_memory_bytes{job=~"kneecast.*"}', "{{job}}")),
    ]
    return dashboard("pipeline", "Pipeline health", panels)


def files() -> dict[str, str]:
    return {f"{build.__name__}.json": json.dumps(build(), indent=1) + "\n" for build in (fleet, packs, cell, pipeline)}


if __name__ == "__main__":
    for file_name, text in files().items():
        (Path(__file__).with_name("dashboards") / file_name).write_text(text)
