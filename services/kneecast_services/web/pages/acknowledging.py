"""The server's only write: acknowledging a pack's alerts of one cause, or taking that back."""

from typing import Annotated, Literal
from urllib.parse import parse_qsl

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import BaseModel, Field, ValidationError

from kneecast.alerts.workshop import Cause
from kneecast.errors import BadInput
from kneecast_services.corrections.acknowledging import LONGEST_NOTE, acknowledge
from kneecast_services.store.views.records import Text
from kneecast_services.web import wording
from kneecast_services.web.rendering import TheVisit

router = APIRouter()
_LONGEST_FORM = 50_000


class Acknowledgement(BaseModel):
    id: Text
    kind: Literal["pack", "cell"]
    cause: Cause
    note: str = ""
    undo: bool = False
    back: str = Field(default="./", pattern=r"^(\./|packs?|cell)(\?[\w%+=&.~-]*)?$")
    """The page to return to, which can only be one of ours."""


async def _posted(request: Request) -> Acknowledgement:
    body = b""
    async for piece in request.stream():
        if len(body := body + piece) > _LONGEST_FORM:
            raise HTTPException(413, f"A note may have {LONGEST_NOTE:,} characters at most.")
    try:
        return Acknowledgement.model_validate(dict(parse_qsl(body.decode(errors="replace"))))
    except ValidationError as error:
        raise HTTPException(422, wording.wrong_values(error)) from None


@router.post("/acknowledge")
def acknowledge_alerts(visit: TheVisit, asked: Annotated[Acknowledgement, Depends(_posted)]) -> Response:
    """`access.Guard` has already refused what another site's page sent."""
    if not visit.may_write:
        command = wording.acknowledging(asked.id, asked.kind, asked.cause, undo=asked.undo)
        raise HTTPException(403, f"This server may only read the store. Where it can be written, run: {command}")
    try:
        acknowledge(visit.store, asked.id, asked.note.strip(), asked.kind, only=asked.cause, undo=asked.undo)
    except BadInput as error:
        return visit.page("acknowledge", 422, asked=asked, problem=str(error).replace("--note", "a note"))
    return RedirectResponse(asked.back, 303)
