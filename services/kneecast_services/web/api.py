"""Forecasts, packs, plans, alerts and models, read-only. Times ending in `_s` are seconds on the cell's own clock."""

from itertools import chain
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Security
from fastapi.responses import StreamingResponse
from fastapi.security import HTTPBearer

from kneecast.messages import Forecast
from kneecast.messages.packs import PackForecast
from kneecast.planning import EnergyOutlook, Exposure, HabitCosts, Plan, WarrantyRisk
from kneecast_services.exporter.forecasts import forecast_csv
from kneecast_services.store.forecasting.models import ModelVersion
from kneecast_services.store.forecasting.track_record import Score
from kneecast_services.store.views import labels, queries
from kneecast_services.store.views.records import (
    NO_CONTROLS,
    AlertSearch,
    CellDetail,
    CellForecast,
    LabelText,
    Pack,
    PackDetail,
    Page,
    PagedSearch,
    PagedSelection,
    Paging,
    Selection,
    Summary,
    Text,
    Transition,
)
from kneecast_services.web import comparing, planning
from kneecast_services.web.dependencies import TheSettings, TheStore

# This only describes the token in OpenAPI; `access.Guard` checks it.
_TOKEN = HTTPBearer(auto_error=False, description="Needed if the server was given a token")
router = APIRouter(prefix="/api/v1", dependencies=[Security(_TOKEN)])
Id = Annotated[str, Path(pattern=NO_CONTROLS, description="Percent-encoded")]


@router.get("/forecasts")
def list_forecasts(store: TheStore, asked: Annotated[PagedSelection, Query()]) -> Page[CellForecast]:
    """Each cell's latest forecast, riskiest first. To walk a whole live fleet, sort by `cell_id`: risk keeps moving."""
    return queries.forecast_page(store, asked)


@router.get("/forecasts.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
def download_forecasts(store: TheStore, selection: Annotated[Selection, Query()]) -> StreamingResponse:
    """All matching forecasts in one table, without their trajectories."""
    selected = queries.selected_forecasts(store, selection, curves=False)
    pieces = forecast_csv(selected, labels.labels_by_cell(store.database), line_end="\r\n")
    text = chain(["\N{BYTE ORDER MARK}"], pieces)  # without the mark, Excel misreads UTF-8
    headers = {"Content-Disposition": 'attachment; filename="kneecast-forecasts.csv"'}
    return StreamingResponse(text, media_type="text/csv", headers=headers)


@router.get("/forecasts/{cell_id:path}")
def get_forecast(store: TheStore, cell_id: Id) -> CellForecast:
    """One cell's latest forecast."""
    if forecast := queries.forecast_of(store, cell_id):
        return forecast
    raise HTTPException(404, f"There is no forecast for a cell named {cell_id}.")


@router.get("/cells/{cell_id:path}")
def get_cell(store: TheStore, settings: TheSettings, cell_id: Id) -> CellDetail:
    """One cell's record, readings, latest and past forecasts, and alerts."""
    if detail := queries.cell_detail(store, settings, cell_id):
        return detail
    raise HTTPException(404, f"There is no cell named {cell_id}.")


@router.get("/packs")
def list_packs(store: TheStore, asked: Annotated[PagedSearch, Query()]) -> Page[Pack]:
    """Packs with their forecast and their worst cell, most severe first."""
    return queries.pack_page(store, asked)


@router.get("/packs/{pack_id:path}")
def get_pack(store: TheStore, pack_id: Id) -> PackDetail:
    """One pack's forecast, and those of its cells."""
    if detail := queries.pack_detail(store, pack_id):
        return detail
    raise HTTPException(404, f"There is no forecast for a pack named {pack_id}.")


@router.get("/plan")
def get_plan(store: TheStore, asked: Annotated[planning.PlanRequest, Query()]) -> list[Plan]:
    """The packs that will reach end of life in each period: one plan, or one for each group."""
    return planning.plans(store, asked)


@router.get("/warranty")
def list_warranty_risks(store: TheStore, asked: Annotated[planning.WarrantyRequest, Query()]) -> Page[WarrantyRisk]:
    """Each pack's chance of falling below a health before the first limit given, by id."""
    return planning.warranty_page(store, asked)


@router.get("/exposure")
def list_exposures(store: TheStore, asked: Annotated[planning.ExposureRequest, Query()]) -> Page[Exposure]:
    """Each pack's hours beyond limits of use, with its throughput and the hours not logged, by id; or each group's."""
    return planning.exposure_page(store, asked)


@router.get("/what-if")
def list_what_ifs(store: TheStore, asked: Annotated[planning.WhatIfRequest, Query()]) -> Page[PackForecast]:
    """Each pack's forecast under a change of use, with its gain in `what_if`, by id. Nothing is stored."""
    return planning.what_if_page(store, asked)


@router.get("/what-if/{cell_id:path}")
def get_what_if(store: TheStore, cell_id: Id, asked: Annotated[planning.ChangeOfUse, Query()]) -> Forecast:
    """The same for one cell."""
    if forecast := planning.what_if_of_cell(store, cell_id, asked):
        return forecast
    raise HTTPException(404, f"There is no forecast for a cell named {cell_id}.")


@router.get("/habits")
def list_habit_costs(store: TheStore, asked: Annotated[planning.HabitsRequest, Query()]) -> Page[HabitCosts]:
    """The habit that costs each pack the most life, by id; or each group's."""
    return planning.habits_page(store, asked)


@router.get("/energy")
def get_energy(store: TheStore, asked: Annotated[planning.EnergyRequest, Query()]) -> list[EnergyOutlook]:
    """Usable kWh now and ahead, and when it falls below a contract: one outlook, or one for each group."""
    return planning.energy(store, asked)


@router.get("/compare")
def compare_groups(store: TheStore, by: LabelText, cohort: Text = "") -> list[labels.Group]:
    """Health and life for each value of the label named `by`, or for each cohort if that is `cohort`."""
    with planning.as_wrong_parameter():
        return labels.compare(store.database, by, cohort)


@router.get("/differences")
def get_differences(store: TheStore, by: LabelText, cohort: Text = "") -> comparing.Comparison:
    """How each such group differs from the rest in life, health and habits, and whether that is clear."""
    with planning.as_wrong_parameter():
        return comparing.compare(store.database, by, cohort)


@router.get("/alerts")
def list_alerts(store: TheStore, asked: Annotated[AlertSearch, Query()]) -> Page[Transition]:
    """Changes of state, and findings that were new or ended, newest first."""
    return queries.alert_page(store, asked)


@router.get("/summary")
def get_summary(store: TheStore, cohort: Text = "") -> Summary:
    """How many cells are in each state."""
    return queries.summary(store, cohort)


@router.get("/models")
def list_models(store: TheStore, asked: Annotated[Paging, Query()]) -> Page[ModelVersion]:
    """Model versions with their cards, newest first."""
    versions = store.models.versions()
    items = versions[asked.offset : asked.offset + asked.limit]
    return Page[ModelVersion](items=items, total=len(versions), limit=asked.limit, offset=asked.offset)


@router.get("/track-record")
def get_track_record(store: TheStore, cohort: Text) -> list[Score]:
    """How a cohort's past forecasts fared on cells that have since reached their knee or end of life."""
    return store.track_record(cohort)
