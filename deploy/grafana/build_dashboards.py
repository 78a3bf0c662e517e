"""Writes the three dashboards in dashboards/. Edit this file, not them: `python deploy/grafana/build_dashboards.py`."""

import json
from pathlib import Path
from typing import Any

Json = dict[str, Any]

STORE = {"type": "grafana-postgresql-datasource", "uid": "kneecast-store"}
METRICS = {"type": "prometheus", "uid": "kneecast-metrics"}
STATES = {
    "healthy": ("Healthy", "green"),
    "knee_imminent": ("Knee imminent", "orange"),
    "knee_passed": ("Knee passed", "red"),
    "end_of_life": ("End of life", "purple"),
}
STATE_NAMES = [
    {"type": "value", "options": {state: {"text": text, "color": colour} for state, (text, colour) in STATES.items()}}
]
CELL_LINK = [{"title": "Open this cell", "url": "/d/kneecast-cell?var-cell=${__value.raw:percentencode}"}]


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


def fixed(colour: str) -> Json:
    return {"mode": "fixed", "fixedColor": colour}


def panel(
    kind: str, title: str, size: tuple[int, int], *targets: Json, fields: list[Json] | None = None, **defaults: Any
) -> Json:
    options: dict[str, Json] = {
        "stat": {"reduceOptions": {"calcs": ["lastNotNull"], "fields": "/.*/"}, "textMode": "value_and_name"},
        "trend": {"xField": "Days from latest data", "tooltip": {"mode": "multi"}},
        "barchart": {"xField": "Days to knee", "legend": {"showLegend": False}},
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


def days_until(column: str) -> str:
    return f"round((({column} - as_of_s) / 86400)::numeric, 1)::float"


ORIGIN = "CASE WHEN simulated THEN 'simulated' ELSE 'measured' END"
OUTLOOK = f"""alert_state AS "State", soh AS "Health", probability AS "Chance of knee",
    {days_until("knee_time_s")} AS "Days to knee", {days_until("eol_time_s")} AS "Days to end of life",
    status AS "Status", {ORIGIN} AS "Data" """
COLUMNS = [
    field("State", mappings=STATE_NAMES, custom_cellOptions={"type": "color-text"}),
    field("Health", unit="percentunit", decimals=1),
    field("Chance of knee", unit="percentunit", decimals=0),
    field("Cell", links=CELL_LINK),
]


def fleet() -> Json:
    search = f"lower(coalesce({text_of('search')}, ''))"
    found = f"NOT retired AND strpos(lower(concat_ws(' ', cell_id, pack_id, cohort)), {search}) > 0"
    counts = ", ".join(
        f"""count(*) FILTER (WHERE alert_state = '{state}') AS "{text}" """ for state, (text, _) in STATES.items()
    )
    totals = f"""SELECT {counts}, count(*) FILTER (WHERE status <> 'ok') AS "In doubt",
        count(*) FILTER (WHERE simulated) AS "Simulated" FROM forecasts WHERE {found}"""
    riskiest = f"""SELECT cell_id AS "Cell", pack_id AS "Pack", cohort AS "Cohort", {OUTLOOK}
        FROM forecasts WHERE {found} ORDER BY urgency, cell_id LIMIT 200"""
    packs = f"""SELECT pack_id AS "Pack", cell_id AS "Cell", {OUTLOOK} FROM (
            SELECT DISTINCT ON (pack_id) pack_id, cell_id, urgency, alert_state, soh, probability, knee_time_s,
                eol_time_s, as_of_s, status, simulated, array_position(ARRAY{list(STATES)}, alert_state) AS severity
            FROM forecasts WHERE pack_id IS NOT NULL AND {found} ORDER BY pack_id, severity DESC, urgency, cell_id
        ) AS worst ORDER BY severity DESC, urgency, pack_id LIMIT 100"""
    coming = f"""SELECT (ARRAY['under 1', '1 to 3', '3 to 7', '7 to 30', '30 to 90', '90 to 365', 'over 365'])[span + 1]
            AS "Days to knee", count(*) AS "Cells"
        FROM forecasts, width_bucket((knee_time_s - as_of_s) / 86400, ARRAY[1, 3, 7, 30, 90, 365]::float[]) AS span
        WHERE knee_state = 'ahead' AND {found} GROUP BY span ORDER BY span"""
    alerts = f"""SELECT to_timestamp(raised_at) AS "Raised", cell_id AS "Cell", state AS "State", {ORIGIN} AS "Data"
        FROM alerts JOIN forecasts USING (cell_id) WHERE {found} ORDER BY raised_at DESC LIMIT 100"""
    by_state = promql("sum by (state) (max by (cohort, state) (kneecast_cells))", "{{state}}")
    colours = [field(text, color=fixed(colour)) for text, colour in STATES.values()]
    series = [field(state, displayName=text, color=fixed(colour)) for state, (text, colour) in STATES.items()]
    panels = [
        panel("stat", "Cells in service", (24, 4), sql(totals), fields=colours, color=fixed("text")),
        panel("table", "The 200 cells most at risk", (24, 11), sql(riskiest), fields=COLUMNS),
        panel("barchart", "Knees to come", (12, 8), sql(coming), color=fixed("orange")),
        panel("timeseries", "The whole fleet by state", (12, 8), by_state, fields=series, min=0),
        panel("table", "Packs, by their worst cell", (15, 9), sql(packs), fields=COLUMNS),
        panel("table", "Latest alerts", (9, 9), sql(alerts), fields=COLUMNS),
    ]
    return dashboard("fleet", "Fleet risk", panels, ("search", "Cell, pack or cohort"))


def band(name: str, colour: str) -> list[Json]:
    """Shades the area between the series `NAME, upper` and `NAME, lower`."""
    edge = {"color": fixed(colour), "custom_lineWidth": 0, "custom_showPoints": "never"}
    return [
        field(name, color=fixed(colour), custom_lineWidth=2, custom_showPoints="never"),
        field(f"{name}, upper", custom_fillBelowTo=f"{name}, lower", custom_fillOpacity=20, **edge),
        field(f"{name}, lower", **edge),
    ]


def cell() -> Json:
    chosen = f"""WITH chosen AS (SELECT *, body::jsonb AS message FROM forecasts WHERE cell_id =
        coalesce({text_of("cell")}, (SELECT cell_id FROM forecasts ORDER BY urgency, cell_id LIMIT 1)))"""
    summary = f"""{chosen} SELECT cell_id AS "Cell", pack_id AS "Pack", {OUTLOOK}, model_version AS "Model"
        FROM chosen"""
    names = ["Measured", "Estimated", "Forecast", "Forecast, lower", "Forecast, upper", "Knee", "End of life"]
    pivot = ", ".join(f"""avg(soh) FILTER (WHERE series = '{name}') AS "{name}" """ for name in names)
    # Days rather than dates, because lab cells keep their own clocks and Grafana's time range hides the future.
    health = f"""{chosen}, curve AS (
            SELECT 'Measured' AS series, time_ms / 1000.0::float AS time_s,
                capacity_ah / (message ->> 'reference_capacity_ah')::float AS soh
            FROM readings JOIN chosen USING (cell_id)
            UNION ALL SELECT 'Measured', (pair ->> 0)::float,
                (pair ->> 1)::float / (message ->> 'reference_capacity_ah')::float
            FROM roll_ups JOIN chosen USING (cell_id), json_array_elements(derived) AS pair
            UNION ALL SELECT 'Estimated', past.as_of_s, past.soh
            FROM forecast_history AS past JOIN chosen USING (cell_id)
            UNION ALL SELECT series, time_s::float, (message -> 'trajectory' -> part ->> (place::int - 1))::float
            FROM chosen,
                jsonb_array_elements_text(message -> 'trajectory' -> 'time_s') WITH ORDINALITY AS t(time_s, place),
                (VALUES ('Forecast', 'soh'), ('Forecast, lower', 'lower'), ('Forecast, upper', 'upper'))
                AS p(series, part)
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
        UNION ALL SELECT 'Drives its fade', jsonb_array_elements_text(message -> 'drivers') FROM chosen
        UNION ALL SELECT 'Resembles', jsonb_array_elements_text(message -> 'similar_cells') FROM chosen"""
    bar = {"custom_showPoints": "always", "custom_pointSize": 9, "custom_lineWidth": 3}
    health_fields = [
        field("Days from latest data", unit="none"),
        field("Measured", color=fixed("text"), custom_drawStyle="points", custom_pointSize=4),
        field("Estimated", color=fixed("gray"), custom_showPoints="never"),
        *band("Forecast", "blue"),
        field("Knee", color=fixed("orange"), **bar),
        field("End of life", color=fixed("purple"), **bar),
    ]
    joined = {"spanNulls": True}
    drift_fields = [*band("Knee", "orange"), *band("End of life", "purple")]
    panels = [
        panel("table", "Outlook", (24, 4), sql(summary), fields=COLUMNS),
        panel(
            "trend", "State of health", (24, 13), sql(health), fields=health_fields, unit="percentunit", custom=joined
        ),
        panel("trend", "How the forecast has moved, in days", (15, 10), sql(drift), fields=drift_fields),
        panel("table", "Why", (9, 10), sql(reasons)),
    ]
    return dashboard("cell", "One cell", panels, ("cell", "Cell id (empty: the riskiest)"))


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
    return {f"{build.__name__}.json": json.dumps(build(), indent=1) + "\n" for build in (fleet, cell, pipeline)}


if __name__ == "__main__":
    for file_name, text in files().items():
        (Path(__file__).with_name("dashboards") / file_name).write_text(text)
