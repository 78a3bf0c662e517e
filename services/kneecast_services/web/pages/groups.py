"""The pages about groups of packs: the sites, one site, and the comparison of groups."""

import time
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from fastapi import APIRouter, HTTPException, Response
from pydantic import Field

from kneecast.display.words import SILENT_AFTER_S
from kneecast.errors import BadInput, NotEnoughData
from kneecast.planning import EnergyOutlook
from kneecast.planning.differences import FEWEST_PACKS, HABITS
from kneecast.planning.energy import DEFAULT_YEARS, YEAR_DAYS, energy_of
from kneecast.planning.replacements import MOST_GROUPS, group_of
from kneecast.planning.summaries import Summaries
from kneecast.units import CALENDAR_FROM_S
from kneecast_services.settings import suggestion
from kneecast_services.store.views import pack_lists
from kneecast_services.store.views.records import LabelText, Paging, Parameters, Text
from kneecast_services.store.views.summaries import kinds_in_service, read_summaries
from kneecast_services.store.views.work_lists import needing_work
from kneecast_services.web import comparing, planning_charts, terms
from kneecast_services.web.planning import as_wrong_parameter
from kneecast_services.web.rendering import TheVisit, Values, Visit

router = APIRouter()
MONTHS = 12


class GroupsForm(Parameters):
    by: LabelText = ""
    cohort: Text = ""


class SiteForm(Paging, GroupsForm):
    id: LabelText = ""
    """Empty for the packs that are at no site."""
    contract_kwh: float | None = Field(default=None, gt=0, le=1e9)


class Site(NamedTuple):
    name: str | None
    packs: Summaries
    outlook: EnergyOutlook | None
    """None if no pack has any data."""
    doubt: str | None
    """What is wrong with the contract in its packs' labels."""

    @classmethod
    def of(cls, name: str | None, packs: Summaries, periods_a_year: int, kwh: float | None = None) -> "Site":
        doubt, outlook = None, None
        try:
            kwh = kwh or terms.contract_kwh(packs.labels())
        except BadInput as error:
            doubt = str(error)
        with suppress(NotEnoughData):
            [outlook] = energy_of(packs, None, kwh, YEAR_DAYS / periods_a_year, DEFAULT_YEARS * periods_a_year)
        return cls(name, packs, outlook, doubt)


def _grouping(visit: Visit, asked: GroupsForm) -> str:
    """Without the label `site`, each cohort stands for one."""
    return asked.by or ("site" if "site" in visit.groupings else "cohort")


def _check_names(by: str, names: Collection[str | None]) -> None:
    if set(names) == {None}:
        raise HTTPException(422, f"no pack in service has one value for a label named {by!r}")


@router.get("/sites")
def sites_page(visit: TheVisit) -> Response:
    return visit.answer("sites", GroupsForm, _sites)


def _sites(visit: Visit, asked: GroupsForm) -> Values:
    database, by = visit.store.database, _grouping(visit, asked)
    packs = read_summaries(database, asked.cohort, bands=True)
    _check_names(by, names := {group_of(*kind, by) for kind in packs.kinds})
    if len(names) > MOST_GROUPS:
        raise HTTPException(422, f"{by!r} has {len(names):,} values, and at most {MOST_GROUPS} can be listed")
    sites, needs = [Site.of(name, own, 1) for name, own in packs.by(by).items()], needing_work(database)
    with_work = {site.name: len(needs.intersection(site.packs.pack_ids)) for site in sites}
    return {"by": by, "sites": sites, "with_work": with_work, "years": DEFAULT_YEARS}


@router.get("/site")
def site_page(visit: TheVisit) -> Response:
    return visit.answer("site", SiteForm, _site)


def _site(visit: Visit, asked: SiteForm) -> Values:
    database, by, name = visit.store.database, _grouping(visit, asked), asked.id or None
    names = {text: group_of(*kind, by) or None for text, kind in kinds_in_service(database, asked.cohort).items()}
    _check_names(by, names.values())
    if not (kinds := [text for text, one in names.items() if one == name]):
        alike = suggestion(asked.id, sorted({one for one in names.values() if one}))
        raise HTTPException(404, f"No pack in service has the {by} {asked.id!r}{alike or '.'}")
    site = Site.of(name, read_summaries(database, asked.cohort, bands=True, kinds=kinds), MONTHS, asked.contract_kwh)
    own, pack_ids = site.packs.figures, site.packs.pack_ids
    by_end = np.lexsort((pack_ids.astype(str), own["soh"], own["eol_time_s"]))
    return {
        "by": by,
        "site": site,
        "origins": [{"simulated": one} for one in np.unique(own["simulated"])],
        "silent": int(((own["as_of_s"] >= CALENDAR_FROM_S) & (own["as_of_s"] < time.time() - SILENT_AFTER_S)).sum()),
        "chart": planning_charts.energy_chart(site.outlook) if site.outlook else None,
        "listed": pack_lists.cut_from(database, pack_ids[by_end].tolist(), asked),
        "recoverable_kwh": float(np.nansum(own["drifted_kwh"])),
        "years": DEFAULT_YEARS,
    }


@router.get("/compare")
def compare_page(visit: TheVisit) -> Response:
    return visit.answer("compare", GroupsForm, _compare)


def _compare(visit: Visit, asked: GroupsForm) -> Values:
    by = asked.by or visit.groupings[0]
    with as_wrong_parameter():
        found = comparing.compare(visit.store.database, by, asked.cohort)
    return {"by": by, "found": found, "habit_names": HABITS, "fewest": FEWEST_PACKS}
