"""The pages. They are plain HTML and SVG, made on the server."""

from typing import Annotated, Any
from urllib.parse import urlencode

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from pydantic import BaseModel, ConfigDict

from kneecast.errors import BadInput
from kneecast_services.settings import Settings, suggestion
from kneecast_services.store import Store, labels, queries
from kneecast_services.store.records import (
    CellDetail,
    CellForecast,
    LabelText,
    PagedSearch,
    PagedSelection,
    Search,
    Sort,
    Text,
)
from kneecast_services.store.track_record import FEWEST_PACKS, guess_error, shared_cycle_s
from kneecast_services.web import api, charts, wording
from kneecast_services.web.dependencies import TheSettings, TheStore

router = APIRouter(include_in_schema=False)
MOST_VERSIONS_SHOWN = 30
FROM_A_BROWSER = ConfigDict(extra="ignore")
"""Mail programs and link shorteners add parameters of their own."""

_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)


def link(page: str, asked: BaseModel | None = None, /, **changes: object) -> str:
    """The address of a page with the choices in `asked`, but for the changes. A change to None drops a choice."""
    choices = (asked.model_dump(exclude_defaults=True) if asked else {}) | changes
    query = urlencode({name: value for name, value in choices.items() if value or name == "within_days"})
    return f"{page}?{query}" if query else page


_templates.globals.update(link=link, say=wording, outlook_scale=charts.outlook_scale)
_templates.globals.update(FEWEST_PACKS=FEWEST_PACKS, SIMULATOR_LABELS=labels.SIMULATOR_LABELS)


def render(page: str, status_code: int = 200, root: str = "", **values: Any) -> Response:
    """`root` is the relative address of the top level, for a page that is shown below it."""
    return HTMLResponse(_templates.get_template(f"{page}.html").render(page=page, root=root, **values), status_code)


def check_cohort(store: Store, cohort: str) -> list[str]:
    """The store's cohorts, if `cohort` is empty or among them."""
    cohorts = store.cohorts()
    if cohort and cohort not in cohorts:
        raise HTTPException(404, f"There is no cohort named {cohort}{suggestion(cohort, cohorts) or '.'}")
    return cohorts


def as_label_search(store: Store, page: str, asked: Search) -> Response | None:
    """For a search that no id matches: the way to the same page with the text as a label, if a cell has such a one."""
    text = asked.q.strip()
    if text and not asked.label and labels.is_known(store.database, text):
        return RedirectResponse(link(page, asked, q=None, label=text))
    return None


class FleetForm(PagedSelection):
    model_config = FROM_A_BROWSER

    sort: Sort = "action"


class AlertsForm(PagedSearch):
    model_config = FROM_A_BROWSER


@router.get("/")
def fleet(store: TheStore, asked: Annotated[FleetForm, Query()]) -> Response:
    check_cohort(store, asked.cohort)
    found, summary = queries.forecast_page(store, asked), queries.summary(store, asked.cohort)
    if not found.total and (elsewhere := as_label_search(store, "./", asked)):
        return elsewhere
    warnings, suggested = queries.count_warnings(store, asked.cohort), labels.suggested_labels(store.database)
    return render("fleet", asked=asked, found=found, summary=summary, warnings=warnings, labels=suggested)


@router.get("/compare")
def compare(store: TheStore, by: LabelText = "", cohort: Text = "") -> Response:
    cohorts, names = check_cohort(store, cohort), [*labels.label_names(store.database), "cohort"]
    by = by or names[0]
    groups = api.compare_groups(store, by, cohort)
    return render("compare", by=by, names=sorted({*names, by}), cohort=cohort, cohorts=cohorts, groups=groups)


@router.get("/alerts")
def alerts(store: TheStore, asked: Annotated[AlertsForm, Query()]) -> Response:
    cohorts = check_cohort(store, asked.cohort)
    found = queries.alert_page(store, asked)
    cycle_s = shared_cycle_s(store.database, [alert.cell_id for alert in found.items])
    return render("alerts", asked=asked, found=found, cohorts=cohorts, cycle_s=cycle_s)


@router.get("/cell/{name:path}")
@router.get("/pack/{name:path}")
def by_path(request: Request, name: str) -> Response:
    """People guess such addresses."""
    return RedirectResponse(root_of(request) + link(request.url.path.split("/")[1], id=name))


def root_of(request: Request) -> str:
    """The way up from a request's address to the top level. Links are relative, so that they work under any prefix."""
    depth: int = request.scope["raw_path"].count(b"/") - 1
    return "../" * depth


# The id goes in the query, because browsers rewrite paths: a cell may be called `..` or `a/b`.
@router.get("/cell")
def cell(store: TheStore, settings: TheSettings, cell_id: Annotated[Text, Query(alias="id")]) -> Response:
    detail = api.get_cell(store, settings, cell_id)
    health = health_of(detail, settings)
    drift_chart = charts.drift_chart(detail.past_forecasts, detail.cell.cycle_s)
    return render("cell", cell=detail.cell, drift_chart=drift_chart, **health)


def health_of(detail: CellDetail, settings: Settings) -> dict[str, Any]:
    """The values for `health.html`, which stands on a cell's page and on that of a pack of one."""
    forecast = (detail.forecast or _not_forecast(detail)).model_copy(update={"cycle_s": detail.cell.cycle_s})
    time_s, capacity_ah = np.array([(one.time_s, one.capacity_ah) for one in detail.readings]).reshape(-1, 2).T
    reference_ah = (
        forecast.reference_capacity_ah or detail.cell.nominal_capacity_ah or np.median(capacity_ah[:3].tolist() or 1)
    )
    eol_soh = forecast.eol_soh or settings.for_cohort(detail.cell.cohort).eol_soh
    measured = charts.Measured(time_s, capacity_ah / reference_ah)
    chart = charts.health_chart(measured, forecast, eol_soh, retired=forecast.retired)
    return {"detail": detail, "forecast": forecast, "health_chart": chart}


def _not_forecast(detail: CellDetail) -> CellForecast:
    return CellForecast(
        cell_id=detail.cell.cell_id,
        cohort=detail.cell.cohort,
        as_of_s=detail.readings[-1].time_s if detail.readings else None,
        status="no_model",
        reason="This cell has not been forecast yet: run `kneecast forecast`, or start the forecaster.",
        simulated=detail.cell.simulated,
    )


@router.get("/models")
def models(store: TheStore, cohort: Text = "", version: int | None = None) -> Response:
    """One version's card, by default the active one of the first cohort, beside its cohort's record and versions."""
    active = store.models.active()
    cohorts = sorted({*store.cohorts(), *active})
    if cohort and cohort not in cohorts:
        raise HTTPException(404, f"There is no cohort named {cohort}.")
    cohort = cohort or min(active or cohorts, default="")
    version = active.get(cohort) if version is None else version
    try:
        shown = None if version is None else store.models.get(version)
    except BadInput:
        raise HTTPException(404, f"There is no model version {version}.") from None
    cohort = shown.cohort if shown else cohort
    trained_on = shown.card.get("cell_ids", []) if shown else []
    return render(
        "models",
        guess_error=guess_error(store.database, cohort, trained_on),
        cycle_s=shared_cycle_s(store.database, trained_on),
        cohort=cohort,
        cohorts=cohorts,
        shown=shown,
        versions=store.models.versions(cohort)[:MOST_VERSIONS_SHOWN],
        scores=store.track_record(cohort),
        training=queries.last_training(store, cohort),
        summary=queries.summary(store, cohort),
    )


@router.get("/docs")
def api_reference(request: Request) -> Response:
    return render("docs", openapi=request.app.openapi())
