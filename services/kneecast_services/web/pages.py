"""The pages. They are plain HTML and SVG, made on the server."""

from typing import Annotated, Any
from urllib.parse import urlencode

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from pydantic import BaseModel

from kneecast.errors import BadInput
from kneecast_services.store import queries
from kneecast_services.store.records import (
    CellDetail,
    CellForecast,
    PagedSearch,
    PagedSelection,
    Text,
)
from kneecast_services.web import api, charts, wording
from kneecast_services.web.dependencies import TheSettings, TheStore

router = APIRouter(include_in_schema=False)
MOST_VERSIONS_SHOWN = 30

_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)


def link(page: str, asked: BaseModel | None = None, /, **changes: object) -> str:
    """The address of a page with the choices in `asked`, but for the changes. A change to None drops a choice."""
    choices = (asked.model_dump(exclude_defaults=True) if asked else {}) | changes
    query = urlencode({name: value for name, value in choices.items() if value})
    return f"{page}?{query}" if query else page


_templates.globals.update(link=link, say=wording, outlook_scale=charts.outlook_scale)


def render(page: str, status_code: int = 200, **values: Any) -> Response:
    return HTMLResponse(_templates.get_template(f"{page}.html").render(page=page, **values), status_code)


@router.get("/")
def fleet(store: TheStore, asked: Annotated[PagedSelection, Query()]) -> Response:
    found, summary = queries.forecast_page(store, asked), queries.summary(store, asked.cohort)
    return render("fleet", asked=asked, found=found, summary=summary)


@router.get("/packs")
def packs(store: TheStore, asked: Annotated[PagedSearch, Query()]) -> Response:
    return render("packs", asked=asked, found=queries.pack_page(store, asked), cohorts=store.cohorts())


@router.get("/alerts")
def alerts(store: TheStore, asked: Annotated[PagedSearch, Query()]) -> Response:
    return render("alerts", asked=asked, found=queries.alert_page(store, asked), cohorts=store.cohorts())


# The id goes in the query, because browsers rewrite paths: a cell may be called `..` or `a/b`.
@router.get("/cell")
def cell(store: TheStore, settings: TheSettings, cell_id: Annotated[Text, Query(alias="id")]) -> Response:
    detail = api.get_cell(store, settings, cell_id)
    forecast = detail.forecast or _not_forecast(detail)
    time_s, capacity_ah = np.array([(one.time_s, one.capacity_ah) for one in detail.readings]).reshape(-1, 2).T
    reference_ah = (
        forecast.reference_capacity_ah or detail.cell.nominal_capacity_ah or np.median(capacity_ah[:3].tolist() or 1)
    )
    eol_soh = forecast.eol_soh or settings.for_cohort(detail.cell.cohort).eol_soh
    return render(
        "cell",
        detail=detail,
        cell=detail.cell,
        forecast=forecast,
        health_chart=charts.health_chart(charts.Measured(time_s, capacity_ah / reference_ah), forecast, eol_soh),
        drift_chart=charts.drift_chart(detail.past_forecasts),
    )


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
    return render(
        "models",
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
