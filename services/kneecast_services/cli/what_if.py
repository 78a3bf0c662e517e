"""The options and the words of a what-if, which `forecast`, `packs` and `plan` share."""

from collections.abc import Iterable
from typing import Annotated

import typer

from kneecast.display import words
from kneecast.messages.outputs import Gain
from kneecast.model import Change
from kneecast_services.cli.output import err, out

_PANEL = "What if, from now on (nothing is stored)"
UseFactor = Annotated[float, typer.Option(help="It were used so many times as much.", rich_help_panel=_PANEL)]
WarmerBy = Annotated[
    float, typer.Option(metavar="DEGREES", help="It were this much warmer; below 0, cooler.", rich_help_panel=_PANEL)
]
SocLimit = Annotated[
    float | None, typer.Option(metavar="PERCENT", help="It were charged only this far.", rich_help_panel=_PANEL)
]
RateLimit = Annotated[
    float | None, typer.Option(metavar="C", help="It were charged no faster than this.", rich_help_panel=_PANEL)
]


def announce(change: Change, *, is_data: bool) -> None:
    parts = [
        f"{change.use_factor:g} times the recent use" * (change.use_factor != 1),
        f"{abs(change.warmer_by):g} °C {'warmer' if change.warmer_by > 0 else 'cooler'}" * bool(change.warmer_by),
        f"no more than {change.soc_limit or 0:g}% SOC" * bool(change.soc_limit),
        f"charging of up to {change.charge_rate_limit or 0:g}C" * bool(change.charge_rate_limit),
    ]
    (err if is_data else out).print(f"At {', '.join(filter(None, parts))}. Nothing is stored.")


def gain_text(gain: Gain | None, cycle_s: float | None = None) -> str:
    """The gain, above its interval and what it rests on."""
    if gain is None:
        return ""
    middle, lower, upper = (
        ("-" if span_s < 0 else "+") + words.duration(abs(span_s), cycle_s)
        for span_s in (gain.gain_s, gain.lower_s, gain.upper_s)
    )
    return f"{middle}\n{lower} to {upper}\nfrom {'this fleet' if gain.basis == 'fleet' else 'priors'}"


def explain(gains: Iterable[Gain | None]) -> None:
    known = [gain for gain in gains if gain]
    if any(gain.basis == "priors" for gain in known):
        out.print("A gain from priors rests mostly on published laws of ageing, which this fleet has not yet tested.")
    for note in sorted({gain.note for gain in known if gain.note}):
        out.print(f"For at least one, {note}.")
