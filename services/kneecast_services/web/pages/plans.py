"""The plan of replacements, and the warranties."""

from collections.abc import Sequence
from functools import cache

from fastapi import APIRouter, Response
from pydantic import Field

from kneecast.errors import BadInput
from kneecast.messages.packs import PackForecast
from kneecast.planning import Warranty, WarrantyRisk
from kneecast.planning.packs import Member
from kneecast.planning.warranties import chances_by_date, likeliest_first, warranty_risk
from kneecast_services.store import Store
from kneecast_services.store.views import pack_figures, pack_lists
from kneecast_services.store.views.planning import any_cycle_s, members_by_pack
from kneecast_services.store.views.records import Page, Paging, Text
from kneecast_services.web import planning, planning_charts, terms
from kneecast_services.web.rendering import TheVisit, Values, Visit

router = APIRouter()
MOST_CELLS_READ = 10_000
"""In a larger fleet, only the packs on the page get their chance of a claim from all their cells."""


class PlanForm(Paging, planning.PlanRequest):
    as_of: terms.DateText = ""


class WarrantyForm(Paging, terms.Terms):
    limit: int = Field(default=50, ge=1, le=1000)
    cohort: Text = ""


@router.get("/plan")
def plan_page(visit: TheVisit) -> Response:
    return visit.answer("plan", PlanForm, _plan)


def _plan(visit: Visit, asked: PlanForm) -> Values:
    store = visit.store
    if not (plans := planning.plans(store, asked, with_whole=True)):
        return {"plan": None}
    plan, *groups = plans
    ending = pack_lists.ending_by(store.database, asked.cohort, plan.periods[-1].end_s)
    return {
        "plan": plan,
        "groups": groups,
        "chart": planning_charts.plan_chart(plan),
        "listed": None if asked.change() else pack_lists.cut_from(store.database, ending, asked),
        "cycle_s": any_cycle_s(store.database, asked.cohort),
    }


@router.get("/warranty")
def warranty_page(visit: TheVisit) -> Response:
    return visit.answer("warranty", WarrantyForm, _warranty)


def _warranty(visit: Visit, asked: WarrantyForm) -> Values:
    store, every = visit.store, pack_figures.every_pack(visit.store.database, asked.cohort)
    with planning.as_wrong_parameter():
        given = asked.warranty() if asked.are_given else None
    warranties, wrong = _warranties(every, given)
    packs, on_page = (
        [pack for pack in every if pack.pack_id in warranties],
        slice(asked.offset, asked.offset + asked.limit),
    )

    is_exact = sum(pack.cells for pack in packs) <= MOST_CELLS_READ
    chances = {} if is_exact else _rough_chances(store, packs, warranties)
    ranked = sorted(chances, key=lambda pack_id: (chances[pack_id] is None, -(chances[pack_id] or 0), pack_id))
    read = members_by_pack(store.database, list(warranties) if is_exact else ranked[on_page])
    risks = likeliest_first(warranty_risk(members, warranties[members[0].pack_id]) for members in read)
    chances |= {risk.pack_id: risk.chance for risk in risks}
    items = risks[on_page] if is_exact else risks
    return {
        "found": Page[WarrantyRisk](items=items, total=len(chances), limit=asked.limit, offset=asked.offset),
        "warranties": warranties,
        "chances": [chance for chance in chances.values() if chance is not None],
        "is_exact": is_exact,
        "in_service": len(every),
        "wrong": wrong,
    }


def _warranties(packs: Sequence[PackForecast], given: Warranty | None) -> tuple[dict[str, Warranty], dict[str, str]]:
    """Each pack's warranty, from its labels unless one is given; and what is wrong with the labels of others."""

    @cache
    def of_labels(*labels: tuple[str, str]) -> Warranty | None:
        agreed = terms.Terms.of_labels(dict(labels))
        return agreed.warranty() if agreed.have_an_end else None

    found, wrong = {}, {}
    for pack in packs:
        try:
            if warranty := given or of_labels(*(one for one in pack.labels.items() if not terms.is_telling(one[0]))):
                found[pack.pack_id] = warranty
        except BadInput as error:
            wrong[pack.pack_id] = str(error)
    return found, wrong


def _rough_chances(
    store: Store, packs: Sequence[PackForecast], terms_of: dict[str, Warranty]
) -> dict[str, float | None]:
    """From each pack's own date where the warranted health ends life, and otherwise from the cell that limits it."""
    one_of_each = list({pack.cohort: pack for pack in packs if pack.first_cell}.values())
    eol_soh = {
        pack.cohort: cell.eol_soh for pack, cell in pack_figures.with_limiting_cells(store.database, one_of_each)
    }
    dated = [pack for pack in packs if terms_of[pack.pack_id].soh == eol_soh.get(pack.cohort)]
    by_date = chances_by_date(dated, [terms_of[pack.pack_id] for pack in dated])
    chances = {pack.pack_id: chance for pack, chance in zip(dated, by_date, strict=True) if chance is not None}
    others = pack_figures.with_limiting_cells(store.database, [pack for pack in packs if pack.pack_id not in chances])
    return chances | {
        pack.pack_id: warranty_risk([Member(cell, pack.pack_id, {}, False, pack.lone)], terms_of[pack.pack_id]).chance
        for pack, cell in others
    }
