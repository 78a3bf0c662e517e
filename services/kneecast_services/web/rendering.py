"""What every page shares: its templates, its links, and a form that stays when a value in it is wrong."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, TypeVar
from urllib.parse import urlencode

from fastapi import Depends, HTTPException, Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from pydantic import BaseModel, ValidationError

from kneecast.planning.clocks import on_calendar
from kneecast_services.settings import Settings, suggestion
from kneecast_services.store import Store
from kneecast_services.store.views import labels, pack_lists
from kneecast_services.web import terms, wording

F = TypeVar("F", bound=BaseModel)
Values = dict[str, Any]

_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)


def link(page: str, given: Mapping[str, object] | None = None, /, **changes: object) -> str:
    """The address of a page with the choices that were `given`, but for the changes. A change to None drops one."""
    query = urlencode({name: value for name, value in {**(given or {}), **changes}.items() if value})
    return f"{page}?{query}" if query else page


_templates.globals.update(link=link, say=wording, is_telling=terms.is_telling)
_templates.tests["on_calendar"] = on_calendar
_templates.filters["capitalize_first"] = lambda text: text[:1].upper() + text[1:]


def render(request: Request, page: str, status_code: int = 200, **values: Any) -> Response:
    shared = {"page": page, "root": root_of(request), "visit": None, "problem": None}
    return HTMLResponse(_templates.get_template(f"{page}.html").render(shared | values), status_code)


def root_of(request: Request) -> str:
    """The way up from a request's address to the top level. Links are relative, so that they work under any prefix."""
    depth: int = request.scope["raw_path"].count(b"/") - 1
    return "../" * depth


class Visit:
    """One request for a page. Templates take from it what their forms and notices need."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.store: Store = request.app.state.store
        self.settings: Settings = request.app.state.settings
        self.given: dict[str, str] = {}
        """The form's values as they were typed, less the blank ones."""

    @cached_property
    def cohorts(self) -> list[str]:
        return self.store.cohorts()

    @cached_property
    def behind(self) -> pack_lists.Behind:
        return pack_lists.behind(self.store, self.cohorts)

    @cached_property
    def labels(self) -> list[str]:
        return [one for one in labels.suggested_labels(self.store.database) if terms.is_telling(one.split("=")[0])]

    @cached_property
    def groupings(self) -> list[str]:
        """What packs can be grouped by, with the likeliest choice first."""
        names = filter(terms.is_telling, labels.label_names(self.store.database))
        ranks = {"site": 0, "cohort": 1 if len(self.cohorts) > 1 else 3}
        return sorted([*names, "cohort"], key=lambda name: ranks.get(name, 2))

    @cached_property
    def modelled(self) -> Mapping[str, int]:
        """The version of each cohort's active model."""
        return self.store.models.active()

    @cached_property
    def may_write(self) -> bool:
        return self.store.database.may_write()

    @property
    def address(self) -> str:
        """That of this page, from the top level."""
        return link(self.request.url.path.rpartition("/")[2] or "./", self.given)

    def read(self, form: type[F]) -> F:
        """Parameters that the form lacks are passed over, since mail programs add their own. Raises HTTPException."""
        asked = self.request.query_params
        own = {name: value for name, value in asked.items() if name in form.model_fields and value.strip()}
        self.given |= own
        try:
            found = form.model_validate(own)
        except ValidationError as error:
            raise HTTPException(422, wording.wrong_values(error)) from None
        if (cohort := own.get("cohort")) and cohort not in self.cohorts and cohort not in self.modelled:
            raise HTTPException(404, f"There is no cohort named {cohort}{suggestion(cohort, self.cohorts) or '.'}")
        return found

    def page(self, page: str, status_code: int = 200, **values: Any) -> Response:
        return render(self.request, page, status_code, visit=self, **values)

    def answer(self, page: str, form: type[F], work: Callable[["Visit", F], Values | Response]) -> Response:
        """The page with the values that `work` gives; or, if the form is wrong, with only the form and the cause."""
        try:
            found = work(self, self.read(form))
        except HTTPException as error:
            return self.page(page, error.status_code, problem=error.detail)
        return found if isinstance(found, Response) else self.page(page, **found)


TheVisit = Annotated[Visit, Depends(Visit)]
