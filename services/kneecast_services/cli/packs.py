"""`kneecast packs`"""

from collections.abc import Sequence
from itertools import islice
from typing import Annotated

import typer

from kneecast.errors import BadInput
from kneecast.messages import Event
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import day_text, present_s
from kneecast.readers.notes import listed
from kneecast_services.cli import options
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.output import err, out, print_table
from kneecast_services.settings import load_settings
from kneecast_services.store.packs import packs_by_risk

TABLE_ROWS = 200
Limit = Annotated[int | None, typer.Option(min=1, max=10**9, help=f"At most this many; a table shows {TABLE_ROWS}.")]


def command(
    store: options.Store = None,
    cohort: options.Cohort = None,
    pack: Annotated[str | None, typer.Option(help="Only this pack.")] = None,
    limit: Limit = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """List the packs in service by end of life, each with its knee, its health and its weakest cell."""
    with current_store(load_settings(config, store=store), cohort) as opened:
        wanted = (one for one in packs_by_risk(opened.database, cohort) if pack in (None, one.pack_id))
        shown = list(islice(wanted, limit if as_json else limit or TABLE_ROWS))
        more = next(wanted, None) is not None
    if not shown:
        if pack is not None:
            raise BadInput(f"there is no pack {pack} in service" + (f" in cohort {cohort}" if cohort else ""))
        err.print("No cell in service has a pack_id. `kneecast forecast` lists the cells.")
    elif as_json:
        for one in shown:
            print(one.model_dump_json())
    else:
        _show(shown)
        if more:
            out.print("More packs follow: raise --limit, or use --json.")


def _show(packs: Sequence[PackForecast]) -> None:
    if any(pack.simulated for pack in packs):
        out.print("Simulated data.")
    rows = (
        [pack.pack_id, str(pack.cells), _health(pack), _weakest(pack), _when(pack.knee), _end(pack), pack.status]
        for pack in packs
    )
    print_table(["Pack", "Cells", "Health", "Weakest cell", "Knee", "End of life", "Status"], rows)
    out.print("\nA pack's health is its weakest cell's, and its dates are its first cell's. Intervals are 90%.")
    reasons: dict[str, list[str]] = {}
    for pack in packs:
        if pack.reason:
            reasons.setdefault(f"{pack.status}: {pack.reason}", []).append(pack.pack_id)
    for reason, pack_ids in reasons.items():
        out.print(f"{listed(pack_ids, 4)} - {reason}")


def _health(pack: PackForecast) -> str:
    if pack.soh is None:
        return "unknown"
    if pack.soh_lower is None or pack.soh_upper is None:
        return f"{pack.soh:.1%}"
    return f"{pack.soh:.1%} ({pack.soh_lower:.1%} to {pack.soh_upper:.1%})"


def _weakest(pack: PackForecast) -> str:
    others = [cell_id for cell_id in pack.weak_cells if cell_id != pack.weakest_cell]
    name = (pack.weakest_cell or "") + " (weak)" * (pack.weakest_cell in pack.weak_cells)
    return f"{name}; weak: {listed(others, 3)}" if others else name


def _when(event: Event) -> str:
    if event.time_s is None:
        return event.state.replace("_", " ")
    if event.observed or event.lower_s is None or event.upper_s is None:
        return day_text(event.time_s) + " (seen)" * event.observed
    interval = f"{day_text(event.lower_s)} to {day_text(event.upper_s)}"
    return f"{day_text(event.time_s)} ({interval})" + ", extrapolated" * event.extrapolated


def _end(pack: PackForecast) -> str:
    eol = pack.eol
    if eol.state == "passed":
        return f"passed: {_when(eol)}"
    overdue = eol.time_s is not None and eol.time_s < present_s(pack.as_of_s or 0)
    return "overdue: " * overdue + _when(eol)
