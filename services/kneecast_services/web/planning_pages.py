"""The pages about packs, plans and warranties."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import Field

from kneecast.planning.packs import is_total
from kneecast.planning.warranties import likeliest_first
from kneecast_services.store import labels, queries
from kneecast_services.store.packs import packs_by_risk
from kneecast_services.store.planning import any_cycle_s, cycles_of_packs
from kneecast_services.store.records import CellForecast, PagedSearch, Text
from kneecast_services.web import api, planning, planning_charts
from kneecast_services.web.dependencies import TheSettings, TheStore
from kneecast_services.web.pages import FROM_A_BROWSER, as_label_search, check_cohort, health_of, render

router = APIRouter(include_in_schema=False)
FIRST_PACKS_SHOWN = 8
"""So many fit on the printed plan's one page."""
BUDGET_DAYS = 365


class PacksForm(PagedSearch):
    model_config = FROM_A_BROWSER

    within_days: float | None = Field(default=None, ge=0, le=1e6)
    weak: bool = False


class PlanForm(planning.PlanRequest):
    model_config = FROM_A_BROWSER


class WarrantyForm(planning.WarrantyRequest):
    model_config = FROM_A_BROWSER


@router.get("/packs")
def packs(store: TheStore, asked: Annotated[PacksForm, Query()]) -> Response:
    cohorts = check_cohort(store, asked.cohort)
    found = queries.packs_by_date(store, asked, asked.within_days, asked.weak)
    if not found.total and (elsewhere := as_label_search(store, "packs", asked)):
        return elsewhere
    return render(
        "packs",
        asked=asked,
        found=found,
        cohorts=cohorts,
        counts=queries.pack_counts(store, asked.cohort, BUDGET_DAYS),
        budget_days=BUDGET_DAYS,
        labels=labels.suggested_labels(store.database),
    )


@router.get("/pack")
def pack(store: TheStore, settings: TheSettings, pack_id: Annotated[Text, Query(alias="id")]) -> Response:
    detail = api.get_pack(store, pack_id)
    cell_ids = [cell.cell_id for cell in detail.cells if not cell.retired] or [cell.cell_id for cell in detail.cells]
    total = next((cell for cell in detail.cells if is_total(pack_id, cell.cell_id, cell_ids)), None)
    cells = [cell for cell in detail.cells if cell is not total]
    in_service = [cell for cell in cells if not cell.retired]
    only = cells[0] if len(detail.cells) == 1 else None
    return render(
        "pack",
        detail=detail,
        pack=detail.forecast,
        cells=sorted(cells, key=_action_first),
        total=total,
        only=only,
        health=health_of(api.get_cell(store, settings, only.cell_id), settings) if only else None,
        chart=None if only else planning_charts.cells_chart(pack_id, in_service or cells),
        histories_chart=None if only else planning_charts.histories_chart(in_service),
    )


def _action_first(cell: CellForecast) -> tuple[object, ...]:
    return cell.retired, cell.eol.time_s is None, cell.eol.time_s, not cell.weak, cell.soh is None, cell.soh


@router.get("/plan")
def plan(store: TheStore, asked: Annotated[PlanForm, Query()]) -> Response:
    cohorts, plans = check_cohort(store, asked.cohort), planning.plans(store, asked)
    first = list(packs_by_risk(store.database, asked.cohort, limit=FIRST_PACKS_SHOWN))
    return render(
        "plan",
        asked=asked,
        cohorts=cohorts,
        plans=plans,
        chart=planning_charts.plan_chart,
        first_packs=[one for one in first if one.eol.time_s is not None],
        cycles_s=cycles_of_packs(store.database, [one.pack_id for one in first]),
        cycle_s=any_cycle_s(store.database, asked.cohort),
        label_names=labels.label_names(store.database),
    )


@router.get("/warranty")
def warranty(store: TheStore, asked: Annotated[WarrantyForm, Query()]) -> Response:
    has_limit = asked.years is not None or asked.cycles is not None or asked.until
    found = planning.warranty_page(store, asked) if has_limit else None
    if found and found.total == len(found.items):  # a fleet of several pages stays in order of id
        found.items = likeliest_first(found.items)
    return render("warranty", asked=asked, cohorts=check_cohort(store, asked.cohort), found=found)
