"""The page of one pack, and that of one cell."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import RedirectResponse

from kneecast.errors import BadInput
from kneecast.health.inputs import Observations
from kneecast.health.measurements import Measurements, measurements
from kneecast.messages.packs import PackForecast
from kneecast.model import Model
from kneecast.planning.exposure import exposure_of
from kneecast.planning.habits import REMEDIES, costs_of
from kneecast.planning.packs import Member, is_total
from kneecast.planning.warranties import warranty_risk
from kneecast_services.forecaster.loading import Loaded, Loader
from kneecast_services.store import Store
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.forecasting.claims import cell_rows
from kneecast_services.store.telemetry.exposure import pack_histories
from kneecast_services.store.views import pack_lists, queries, work
from kneecast_services.store.views.records import CellDetail, CellForecast, Parameters, Text
from kneecast_services.web import charts, terms
from kneecast_services.web.cell_map import cell_map
from kneecast_services.web.rendering import TheVisit, Values, Visit, link, root_of

router = APIRouter()
NOTED_BIAS = 0.025
Id = Annotated[Text, Query(alias="id")]
"""It goes in the query, because browsers rewrite paths: a cell may be called `..` or `a/b`."""


class MapForm(Parameters):
    colour: Literal["", "voltage", "health", "resistance"] = ""


@router.get("/cell/{name:path}")
@router.get("/pack/{name:path}")
def by_path(request: Request, name: str) -> Response:
    """People guess such addresses."""
    return RedirectResponse(root_of(request) + link(request.url.path.split("/")[1], id=name))


@router.get("/pack")
def pack_page(visit: TheVisit, pack_id: Id) -> Response:
    store, database = visit.store, visit.store.database
    if not (detail := queries.pack_detail(store, pack_id)):
        return _not_found(visit, "pack", pack_id)
    visit.given["id"], pack = pack_id, detail.forecast
    members = [cell for cell in detail.cells if not cell.retired] or detail.cells
    total = next((one for one in members if is_total(pack_id, one.cell_id, (c.cell_id for c in members))), None)
    cells = [cell for cell in members if cell is not total]
    by_id = {cell.cell_id: cell for cell in detail.cells}
    limiting = by_id.get((pack and (pack.first_cell or pack.weakest_cell)) or "", cells[0])
    jobs = work.jobs_of(database, [pack_id]).get(pack_id, [])
    findings = [finding for job in jobs for finding in job.findings]

    at_fault = {cell_id for finding in findings for cell_id in (finding.cell_id, *finding.cells) if cell_id in by_id}
    model = _model(visit, limiting.cohort)
    loaded = _load(visit, [limiting.cell_id, *at_fault], model)
    own, histories = loaded[limiting.cell_id], {cell_id: one.history for cell_id, one in loaded.items()}
    with database.reading() as connection:
        modules = {cell_id: cell.module for cell_id, cell in read_cells(connection, list(by_id)).items()}
    dated = limiting.model_copy(update={"knee": pack.knee, "eol": pack.eol}) if pack else limiting
    values: Values = {
        "pack_id": pack_id,
        "pack": pack,
        "behind": pack_lists.behind(store, visit.cohorts, limiting.pack_id or limiting.cell_id),
        "jobs": jobs,
        "cells": cells,
        "earlier_cells": [cell for cell in detail.cells if cell.retired and not members[0].retired],
        "total": total,
        "limiting": limiting,
        "health": _health(visit, own, dated, model),
        "evidence": lambda finding: charts.evidence_chart(finding, own.history, histories),
        "map": cell_map(cells, modules, findings, pack, visit.read(MapForm).colour) if len(cells) > 1 else None,
        "habits": costs_of(pack, model, own.history, own.usage, None) if pack and not pack.retired else None,
        "remedies": REMEDIES,
    }
    try:
        return visit.page("pack", **values, **_warranty(visit, pack, members))
    except HTTPException as error:
        return visit.page("pack", error.status_code, **values, use={"problem": error.detail, "shown": visit.given})


def _warranty(visit: Visit, pack: PackForecast | None, cells: Sequence[CellForecast]) -> Values:
    """The form's terms, or else those of the pack's labels. Raises HTTPException if the form's are wrong."""
    asked = visit.read(terms.Terms)
    if not pack or pack.retired:
        return {"use": None}
    shown = visit.given if asked.are_given else terms.in_labels(pack.labels)
    try:
        agreed = asked if asked.are_given else terms.Terms.of_labels(pack.labels)
        limits, histories = agreed.limits(), pack_histories(visit.store.database, pack.pack_id)
        members = [Member(cell, pack.pack_id, pack.labels, False, pack.lone) for cell in cells]
        risk = warranty_risk(members, agreed.warranty(limits), histories) if agreed.have_an_end else None
    except BadInput as error:
        if asked.are_given:
            raise HTTPException(422, str(error)) from None
        return {"use": {"problem": str(error), "shown": shown}}
    exposure = risk.exposure if risk else None
    if histories and not exposure:
        exposure = exposure_of(pack.pack_id, histories, limits if limits.given else terms.COMMON_LIMITS)
    found = {"terms": agreed, "risk": risk, "exposure": exposure, "has_limits": bool(limits.given)}
    return {"use": found | {"problem": None, "shown": shown}}


@router.get("/cell")
def cell_page(visit: TheVisit, cell_id: Id) -> Response:
    if not (detail := queries.cell_detail(visit.store, visit.settings, cell_id)):
        return _not_found(visit, "cell", cell_id)
    visit.given["id"], cell = cell_id, detail.cell
    forecast = (detail.forecast or _not_forecast(detail)).model_copy(update={"cycle_s": cell.cycle_s})
    pack_id = queries.pack_of(visit.store, cell_id)
    return visit.page(
        "cell",
        detail=detail,
        cell=cell,
        forecast=forecast,
        behind=pack_lists.Behind(int(detail.behind), 0),
        pack_id=pack_id,
        health=_health(visit, _load(visit, [cell_id], None)[cell_id], forecast, _model(visit, cell.cohort)),
        drift_chart=charts.drift_chart(detail.past_forecasts, cell.cycle_s),
    )


def _not_forecast(detail: CellDetail) -> CellForecast:
    return CellForecast(
        cell_id=detail.cell.cell_id,
        cohort=detail.cell.cohort,
        as_of_s=detail.readings[-1].time_s if detail.readings else None,
        status="no_model",
        reason="it has not been forecast yet",
        simulated=detail.cell.simulated,
    )


def _not_found(visit: Visit, kind: str, name: str) -> Response:
    alike = pack_lists.ids_like(visit.store.database, name)
    detail = f"There is no {'forecast for a pack' if kind == 'pack' else 'cell'} named {name}."
    return visit.page("error", 404, detail=detail, alike=alike)


def _health(visit: Visit, loaded: Loaded, forecast: CellForecast, model: Model | None) -> Values:
    """The values for the macro of the same name."""
    settings = model.settings if model else visit.settings.for_cohort(forecast.cohort)
    measured = measurements(Observations(loaded.history, settings), model.parts.taught_health if model else None)
    chart = charts.health_chart(measured, forecast, forecast.eol_soh or settings.eol_soh, retired=forecast.retired)
    return {"chart": chart, "measured": measured, "forecast": forecast, "biases": _biases(measured, forecast)}


def _biases(measured: Sequence[Measurements], forecast: CellForecast) -> dict[str, float]:
    """How far each source that is believed, and is no test, reads above the estimate, where the eye would ask why."""
    past, found = forecast.health_history, {}
    for source, time_s, soh, doubted in measured:
        if past and source not in ("checkup", "pack_test") and not doubted.all():
            found[str(source)] = float(np.median((soh - np.interp(time_s, past.time_s, past.soh))[~doubted]))
    return {source: bias for source, bias in found.items() if abs(bias) >= NOTED_BIAS}


def _load(visit: Visit, cell_ids: Sequence[str], model: Model | None) -> dict[str, Loaded]:
    """From the forecaster's roll-ups, so that the cost does not grow with a pack's age."""
    with visit.store.database.reading() as connection:
        rows = cell_rows(connection, cell_ids)
        loader = Loader(connection, rows, model, visit.modelled.get(rows[0].cohort, 0))
        return {row.cell_id: loaded for row, loaded in zip(rows, loader, strict=True)}


def _model(visit: Visit, cohort: str) -> Model | None:
    return _version(visit.store, visit.modelled[cohort]) if cohort in visit.modelled else None


@lru_cache(maxsize=4)
def _version(store: Store, version: int) -> Model | None:
    """A model never changes. If it cannot be read, the cell's forecast says so."""
    try:
        return store.models.load(version)
    except BadInput:
        return None
