"""The application: pages, API, probes, and what each kind of error looks like."""

import logging
from importlib.metadata import version
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from kneecast.errors import KneecastError
from kneecast_services.runtime import metrics
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.web import api, pages
from kneecast_services.web.access import Guard
from kneecast_services.web.dependencies import TheStore
from kneecast_services.web.rendering import render

log = logging.getLogger(__name__)
probes = APIRouter(include_in_schema=False, default_response_class=PlainTextResponse)

_OPEN_METRICS = ("kneecast_ready", "process_cpu_seconds_total", "process_resident_memory_bytes")
"""These need no token, so they must leave out what a forecaster in the same process says of cells."""


def create_app(store: Store, settings: Settings) -> FastAPI:
    """The caller keeps `store` open for as long as the application runs."""
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="Kneecast", version=version("kneecast"), description=api.__doc__, docs_url=None, redoc_url=None)
    app.state.store, app.state.settings = store, settings
    for router in (api.router, pages.router, probes):
        app.include_router(router)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    for kind in (HTTPException, RequestValidationError, KneecastError):
        app.add_exception_handler(kind, _explain)
    app.add_middleware(Guard, token=settings.web.token)
    return app


def _explain(request: Request, error: Exception) -> Response:
    headers = None
    if isinstance(error, HTTPException):
        status, detail, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, RequestValidationError):
        status, detail = 422, "; ".join(f"{problem['loc'][-1]}: {problem['msg']}" for problem in error.errors())
    else:
        log.warning("%s", error)
        status, detail = 503, "The store cannot be used just now. The server's log says why."
    if request.url.path.startswith("/api/"):
        return JSONResponse({"detail": detail}, status, headers)
    return render(request, "error", status, detail=detail, alike=[])


@probes.get("/healthz")
async def alive() -> str:
    return "ok"


@probes.get("/readyz")
def ready(store: TheStore) -> Response:
    return PlainTextResponse("ok") if _reaches(store) else PlainTextResponse("the store cannot be read", 503)


@probes.get("/metrics")
def open_metrics(store: TheStore) -> Response:
    metrics.READY.labels("web").set(_reaches(store))
    return Response(
        generate_latest(metrics.REGISTRY.restricted_registry(_OPEN_METRICS)), media_type=CONTENT_TYPE_LATEST
    )


def _reaches(store: Store) -> bool:
    try:
        store.models.active()
    except KneecastError:
        return False
    return True
