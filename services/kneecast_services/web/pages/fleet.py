"""The front page, which is the work to do and then the packs; each of those alone; and the history of alerts."""

from functools import partial
from itertools import chain
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import RedirectResponse, StreamingResponse
from pydantic import Field

from kneecast.display.words import days_ahead
from kneecast.planning.clocks import day_text
from kneecast_services.exporter.csv_text import csv_pieces
from kneecast_services.store import Store
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.views import labels, pack_lists, queries
from kneecast_services.store.views.pack_lists import Listed
from kneecast_services.store.views.records import AlertSearch, PackSearch, Paging, Search
from kneecast_services.web import wording
from kneecast_services.web.rendering import TheVisit, Values, Visit, link

router = APIRouter()
FRONT_PAGE_WORK = 12
"""The front page lists the jobs of so many packs, and leads on to the rest."""
WORK_VIEWS = ("work", "week", "later", "acknowledged")


class FleetForm(Paging, PackSearch):
    limit: int = Field(default=50, ge=1, le=1000)
    show: Literal["", "work", "week", "later", "acknowledged", "all", "year", "undated", "retired"] = ""


@router.get("/")
def front_page(visit: TheVisit) -> Response:
    return visit.answer("fleet", FleetForm, _fleet)


@router.get("/packs")
def packs(visit: TheVisit) -> Response:
    visit.given["show"] = "all"
    return visit.answer("fleet", FleetForm, partial(_fleet, usual_view="all"))


def _fleet(visit: Visit, asked: FleetForm, usual_view: str = "") -> Values | Response:
    found, view = pack_lists.Found(visit.store, asked), asked.show or usual_view
    page = found.page(view or "all", asked)
    is_empty = not (found.counts["all"] or page.total)
    if is_empty and (as_label := _as_label(visit.store, asked)):
        return RedirectResponse(link("./", visit.given, q=None, label=as_label))
    to_do, listed = (page, None) if view in WORK_VIEWS else (None, page)
    acknowledged = None
    if not (view or asked.offset):
        to_do, acknowledged = (found.page(one, Paging(limit=FRONT_PAGE_WORK)) for one in ("work", "acknowledged"))
    return {
        "view": view,
        "counts": found.counts,
        "to_do": to_do,
        "acknowledged": acknowledged,
        "listed": listed,
        "is_empty": is_empty,
        "is_filtered": bool(asked.model_fields_set & set(PackSearch.model_fields)),
        "alike": pack_lists.ids_like(visit.store.database, asked.q.strip()) if is_empty and asked.q else [],
    }


def _as_label(store: Store, asked: Search) -> str | None:
    """The text of a search that no id matches, if some cell has it as a label."""
    text = asked.q.strip()
    return text if text and not asked.label and labels.is_known(store.database, text) else None


@router.get("/packs.csv")
def download(visit: TheVisit) -> Response:
    """The packs that the same form lists, with the page's own figures."""
    return visit.answer("fleet", FleetForm, _download)


def _download(visit: Visit, asked: FleetForm) -> Response:
    store, view = visit.store, asked.show or "all"
    pack_ids = pack_lists.Found(store, asked).ids(view)
    if not pack_ids and (as_label := _as_label(store, asked)):
        pack_ids = pack_lists.Found(store, asked.model_copy(update={"q": "", "label": as_label})).ids(view)
    listed = (one for some in chunks(pack_ids, 500) for one in pack_lists.read_listed(store.database, some))
    text = chain(["\N{BYTE ORDER MARK}"], csv_pieces(_COLUMNS, map(_row, listed), "\r\n"))
    headers = {"Content-Disposition": 'attachment; filename="kneecast-packs.csv"'}
    return StreamingResponse(text, media_type="text/csv", headers=headers)


_COLUMNS = (
    *("pack_id", "work", "action", "due", "acknowledged_note", "site", "cohort", "status", "simulated", "cells"),
    *("soh", "soh_lower", "soh_upper", "usable_kwh", "weakest_cell"),
    *("as_of", "knee", "eol", "eol_lower", "eol_upper", "days_to_eol"),
)


def _row(listed: Listed) -> list[object]:
    def date(time_s: float | None) -> str | None:
        if time_s is None:
            return None
        return wording.day(time_s, listed.cycle_s) if listed.cycle_s else day_text(time_s)

    values: dict[str, object] = {"pack_id": listed.pack_id}
    if jobs := listed.jobs:
        values["work"], values["action"] = "; ".join(job.summary for job in jobs), " ".join(job.action for job in jobs)
        values["due"] = date(jobs[0].due_s) or "now"
        values["acknowledged_note"] = "; ".join(filter(None, (one.acknowledged_note for j in jobs for one in j.alerts)))
    if pack := listed.forecast:
        eol = pack.eol
        values = dict(pack) | values | {"site": pack.labels.get("site"), "as_of": date(pack.as_of_s)}
        values |= {"knee": date(pack.knee.time_s), "eol": date(eol.time_s)}
        values |= {"eol_lower": date(eol.lower_s), "eol_upper": date(eol.upper_s)}
        if eol.time_s is not None:
            values["days_to_eol"] = round(days_ahead(eol.time_s, pack.as_of_s, listed.cycle_s), 2)
    return [values.get(name) for name in _COLUMNS]


@router.get("/alerts")
def alerts(visit: TheVisit) -> Response:
    return visit.answer("alerts", AlertSearch, _alerts)


def _alerts(visit: Visit, asked: AlertSearch) -> Values | Response:
    found = queries.alert_page(visit.store, asked)
    if not found.total and (as_label := _as_label(visit.store, asked)):
        return RedirectResponse(link("alerts", visit.given, q=None, label=as_label))
    return {"found": found}
