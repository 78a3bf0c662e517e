"""The page of a cohort's models, and the list of the API's routes."""

from fastapi import APIRouter, HTTPException, Request, Response

from kneecast.errors import BadInput
from kneecast_services.store.forecasting.track_record import FEWEST_PACKS, guess_error, shared_cycle_s
from kneecast_services.store.views import queries
from kneecast_services.store.views.planning import any_dated
from kneecast_services.store.views.records import Parameters, Text
from kneecast_services.web.rendering import TheVisit, Values, Visit, render

router = APIRouter()
MOST_VERSIONS_SHOWN = 30


class ModelsForm(Parameters):
    cohort: Text = ""
    version: int | None = None


@router.get("/models")
def models_page(visit: TheVisit) -> Response:
    return visit.answer("models", ModelsForm, _models)


def _models(visit: Visit, asked: ModelsForm) -> Values:
    """One version's card, by default the active one of the first cohort, beside its cohort's record and versions."""
    store = visit.store
    cohort = asked.cohort or min(visit.modelled or visit.cohorts, default="")
    version = visit.modelled.get(cohort) if asked.version is None else asked.version
    try:
        shown = None if version is None else store.models.get(version)
    except BadInput:
        raise HTTPException(404, f"There is no model version {version}.") from None
    cohort = shown.cohort if shown else cohort
    trained_on = shown.card.get("cell_ids", []) if shown else []
    return {
        "guess_error": guess_error(store.database, cohort, trained_on),
        "cycle_s": shared_cycle_s(store.database, trained_on),
        "cohort": cohort,
        "shown": shown,
        "gives_dates": any_dated(store.database, cohort),
        "versions": store.models.versions(cohort)[:MOST_VERSIONS_SHOWN],
        "scores": store.track_record(cohort),
        "training": queries.last_training(store, cohort),
        "summary": queries.summary(store, cohort),
        "FEWEST_PACKS": FEWEST_PACKS,
    }


@router.get("/docs")
def api_reference(request: Request) -> Response:
    return render(request, "docs", openapi=request.app.openapi())
