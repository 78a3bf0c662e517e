"""The plan of replacements, and the warranties."""

from functools import cache, partial

import numpy as np
from fastapi import APIRouter, Response
from pydantic import Field

from kneecast.arrays import Floats, Ints
from kneecast.errors import BadInput
from kneecast.planning import Warranty, WarrantyRisk
from kneecast.planning.clocks import on_calendar
from kneecast.planning.rough_claims import rough_chances
from kneecast.planning.summaries import Summaries
from kneecast.planning.warranties import likeliest_first, warranty_risk
from kneecast_services.store.views import pack_lists
from kneecast_services.store.views.planning import any_cycle_s, members_by_pack
from kneecast_services.store.views.records import Page, Paging, Text
from kneecast_services.store.views.summaries import read_summaries, with_bands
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
    database, end_s = store.database, plan.periods[-1].end_s
    return {
        "plan": plan,
        "groups": groups,
        "chart": planning_charts.plan_chart(plan),
        "listed": None if asked.change() else pack_lists.ending_by(database, asked.cohort, end_s, asked),
        "cycle_s": None if on_calendar(end_s) else any_cycle_s(database, asked.cohort),
    }


@router.get("/warranty")
def warranty_page(visit: TheVisit) -> Response:
    return visit.answer("warranty", WarrantyForm, _warranty)


def _warranty(visit: Visit, asked: WarrantyForm) -> Values:
    database = visit.store.database
    with planning.as_wrong_parameter():
        given = asked.warranty() if asked.are_given else None
    every = read_summaries(database, asked.cohort, bands=False)
    of_kinds, faults = _warranties(every, given)
    packs = every.where(np.array([one is not None for one in of_kinds], bool)[every.kind_numbers])
    on_page = slice(asked.offset, asked.offset + asked.limit)

    is_exact = packs.figures["cells"].sum() <= MOST_CELLS_READ
    chances = np.full(len(packs), np.nan) if is_exact else rough_chances(packs, of_kinds, partial(with_bands, database))
    read = np.arange(len(packs)) if is_exact else _likeliest(packs, chances, on_page.stop)[on_page]
    rows = dict(zip(packs.pack_ids[read], read, strict=True))
    warranties = {pack_id: one for pack_id, row in rows.items() if (one := of_kinds[packs.kind_numbers[row]])}
    members = members_by_pack(database, list(rows))
    risks = likeliest_first(warranty_risk(own, warranties[own[0].pack_id]) for own in members)
    chances[[rows[risk.pack_id] for risk in risks]] = np.array([risk.chance for risk in risks], float)
    wrong = every.where(np.isin(every.kind_numbers, list(faults)))
    return {
        "found": Page[WarrantyRisk](
            items=risks[on_page] if is_exact else risks, total=len(packs), limit=asked.limit, offset=asked.offset
        ),
        "warranties": warranties,
        "claims": float(np.nansum(chances)),
        "known": int((~np.isnan(chances)).sum()),
        "is_exact": is_exact,
        "in_service": len(every),
        "wrong": sorted(zip(wrong.pack_ids, (faults[number] for number in wrong.kind_numbers), strict=True)),
    }


def _warranties(packs: Summaries, given: Warranty | None) -> tuple[list[Warranty | None], dict[int, str]]:
    """The warranty of each kind of pack, from its labels unless one is given; and what is wrong with others' labels."""

    @cache
    def of_labels(*labels: tuple[str, str]) -> Warranty | None:
        agreed = terms.Terms.of_labels(dict(labels))
        return agreed.warranty() if agreed.have_an_end else None

    found: list[Warranty | None] = [None] * len(packs.kinds)
    faults = {}
    for number, kind in enumerate(packs.kinds):
        try:
            found[number] = given or of_labels(*(one for one in kind.labels.items() if not terms.is_telling(one[0])))
        except BadInput as error:
            faults[number] = str(error)
    return found, faults


def _likeliest(packs: Summaries, chances: Floats, most: int) -> Ints:
    """The rows of at least so many packs, in the order of `likeliest_first`. Sorting every id would be slow."""
    order = -np.nan_to_num(chances.round(3), nan=-1)
    rows = np.flatnonzero(order <= np.partition(order, last := min(most, len(order)) - 1)[last])
    rows = rows[np.argsort(packs.pack_ids[rows], kind="stable")]
    return rows[np.argsort(order[rows], kind="stable")]
