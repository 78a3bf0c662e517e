"""Reads the figures of a stored forecast, for tables of a whole fleet.

A stored forecast was checked when it was made, and most of its text is curves. Skipping both is several times quicker.
"""

from types import GenericAlias
from typing import Any, cast

import msgspec
from pydantic import BaseModel

from kneecast.messages import Event, Forecast, Knee
from kneecast.messages.findings import Finding
from kneecast.messages.outputs import Cycles
from kneecast.messages.packs import PackForecast

_CURVES = ("trajectory", "health_history")
_SKIPPED = (*_CURVES, "shared_error")


def _struct_like(model: type[BaseModel], **nested: Any) -> Any:
    fields = [
        (name, nested.get(name, Any), None if field.is_required() else field.get_default(call_default_factory=True))
        for name, field in model.model_fields.items()
        if name not in _SKIPPED
    ]
    return msgspec.defstruct(model.__name__, fields, gc=False)


_DECODER = msgspec.json.Decoder(
    _struct_like(
        Forecast,
        knee=_struct_like(Knee),
        eol=_struct_like(Event),
        cycles=_struct_like(Cycles) | None,
        findings=GenericAlias(list, _struct_like(Finding)),
    )
)
_PACK_DECODER = msgspec.json.Decoder(
    _struct_like(
        PackForecast,
        eol=_struct_like(Event),
        cycles=_struct_like(Cycles) | None,
        findings=GenericAlias(list, _struct_like(Finding)),
    )
)
_FIELDS = msgspec.json.Decoder(dict[str, msgspec.Raw])


def parse_without_curves(body: str) -> Forecast:
    """A true `Forecast`, whose trajectory and health history are empty."""
    kept = {name: text for name, text in _FIELDS.decode(body).items() if name not in _CURVES}
    return Forecast.model_validate_json(msgspec.json.encode(kept))


def parse_figures(body: str) -> Forecast:
    """An object with the attributes of a `Forecast`, but for its curves and its shared error. It has no methods."""
    return cast(Forecast, _DECODER.decode(body))


def parse_pack_figures(body: str) -> PackForecast:
    """The same for a `PackForecast`, but for its knee."""
    return cast(PackForecast, _PACK_DECODER.decode(body))
