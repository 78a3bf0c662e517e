"""The pages about groups of packs: the sites, one site, and the comparison of groups."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from fastapi import APIRouter, HTTPException, Response
from pydantic import Field

from kneecast.errors import BadInput, NotEnoughData
from kneecast.messages.packs import PackForecast
from kneecast.planning import EnergyOutlook
from kneecast.planning.differences import FEWEST_PACKS, HABITS
from kneecast.planning.energy import DEFAULT_YEARS, YEAR_DAYS, PackEnergy, energy_of
from kneecast.planning.replacements import MOST_GROUPS, group_of
from kneecast_services.settings import suggestion
from kneecast_services.store.engines.database import Database
from kneecast_services.store.views import pack_figures, pack_lists, work
from kneecast_services.store.views.records import LabelText, Paging, Parameters, Text
from kneecast_services.web import comparing, planning_charts, terms, wording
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
    contract_kwh: float | None = Field(default=None, gt=0)


class Site(NamedTuple):
    name: str | None
    packs: Sequence[PackForecast]
    outlook: EnergyOutlook | None
    """None if no pack has any data."""
    doubt: str | None
    """What is wrong with the contract in its packs' labels."""

    @classmethod
    def of(
        cls, database: Database, name: str | None, packs: Sequence[PackForecast], kwh: float | None = None
    ) -> "Site":
        doubt = None
        try:
            kwh = kwh or terms.contract_kwh(pack.labels for pack in packs)
        except BadInput as error:
            doubt = str(error)
        energies = (PackEnergy.limited_by(*one, None) for one in pack_figures.with_limiting_cells(database, packs))
        try:
            return cls(
                name, packs, energy_of(energies, None, kwh, YEAR_DAYS / MONTHS, DEFAULT_YEARS * MONTHS)[0], doubt
            )
        except NotEnoughData:
            return cls(name, packs, None, doubt)


def _packs_by_site(visit: Visit, asked: GroupsForm) -> tuple[str, dict[str | None, list[PackForecast]]]:
    """Without the label `site`, each cohort stands for one."""
    by, sites = asked.by or ("site" if "site" in visit.groupings else "cohort"), defaultdict(list)
    for pack in pack_figures.every_pack(visit.store.database, asked.cohort):
        sites[group_of(pack.cohort, pack.labels, by) or None].append(pack)
    if list(sites) == [None]:
        raise HTTPException(422, f"no pack in service has one value for a label named {by!r}")
    return by, {name: sites[name] for name in sorted(sites, key=lambda name: (name is None, name))}


@router.get("/sites")
def sites_page(visit: TheVisit) -> Response:
    return visit.answer("sites", GroupsForm, _sites)


def _sites(visit: Visit, asked: GroupsForm) -> Values:
    database, (by, packs) = visit.store.database, _packs_by_site(visit, asked)
    if len(packs) > MOST_GROUPS:
        raise HTTPException(422, f"{by!r} has {len(packs):,} values, and at most {MOST_GROUPS} can be listed")
    needs = work.attention(database)
    sites = [Site.of(database, name, own) for name, own in packs.items()]
    return {"by": by, "sites": sites, "with_work": {*needs.this_week, *needs.later}, "years": DEFAULT_YEARS}


@router.get("/site")
def site_page(visit: TheVisit) -> Response:
    return visit.answer("site", SiteForm, _site)


def _site(visit: Visit, asked: SiteForm) -> Values:
    by, sites = _packs_by_site(visit, asked)
    if (name := asked.id or None) not in sites:
        alike = suggestion(asked.id, [one for one in sites if one])
        raise HTTPException(404, f"No pack in service has the {by} {asked.id!r}{alike or '.'}")
    site = Site.of(visit.store.database, name, sites[name], asked.contract_kwh)
    by_end = sorted(site.packs, key=lambda pack: (pack.eol.time_s is None, pack.eol.time_s, pack.soh or 9))
    return {
        "by": by,
        "site": site,
        "silent": sum(bool(wording.silence(pack.as_of_s)) for pack in site.packs),
        "chart": planning_charts.energy_chart(site.outlook) if site.outlook else None,
        "listed": pack_lists.cut_from(visit.store.database, [pack.pack_id for pack in by_end], asked),
        "recoverable_kwh": sum(
            pack.recoverable_kwh or 0 for pack in site.packs if pack.usable_kwh and _has_drifted(pack)
        ),
        "years": DEFAULT_YEARS,
    }


def _has_drifted(pack: PackForecast) -> bool:
    return any(finding.kind in ("imbalance", "self_discharge") for finding in pack.findings)


@router.get("/compare")
def compare_page(visit: TheVisit) -> Response:
    return visit.answer("compare", GroupsForm, _compare)


def _compare(visit: Visit, asked: GroupsForm) -> Values:
    by = asked.by or visit.groupings[0]
    with as_wrong_parameter():
        found = comparing.compare(visit.store.database, by, asked.cohort)
    return {"by": by, "found": found, "habit_names": HABITS, "fewest": FEWEST_PACKS}
