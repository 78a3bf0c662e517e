"""`kneecast packs`"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Annotated

import typer

from kneecast.display import words
from kneecast.errors import BadInput
from kneecast.messages.packs import PackForecast
from kneecast.model import Change
from kneecast.planning.packs import NAMESAKE_SUFFIX
from kneecast.readers.notes import listed
from kneecast_services.cli import options, what_if
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.forecast import Label, check_label
from kneecast_services.cli.forecast_table import HOW_TIMES_COUNT, health, when
from kneecast_services.cli.output import err, out, print_table
from kneecast_services.forecaster.what_if import WhatIf
from kneecast_services.settings import load_settings
from kneecast_services.store import Store
from kneecast_services.store.forecasting.packs import packs_by_risk
from kneecast_services.store.views import labels
from kneecast_services.store.views.planning import cycles_of_packs

TABLE_ROWS = 200
Limit = Annotated[int | None, typer.Option(min=1, max=10**9, help=f"At most this many; a table shows {TABLE_ROWS}.")]
Pack = Annotated[str | None, typer.Option(help="Only this pack.")]


def command(
    store: options.Store = None,
    cohort: options.Cohort = None,
    pack: Pack = None,
    label: Label = None,
    limit: Limit = None,
    use_factor: what_if.UseFactor = 1.0,
    warmer_by: what_if.WarmerBy = 0.0,
    soc_limit: what_if.SocLimit = None,
    charge_rate_limit: what_if.RateLimit = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """List the packs in service by end of life, each with its knee, its health and what is wrong with it."""
    change = Change(use_factor, warmer_by, soc_limit, charge_rate_limit)
    with current_store(load_settings(config, store=store), cohort) as opened:
        wanted = chosen_packs(opened, cohort, pack, label)
        if change:
            wanted = iter(WhatIf(opened).packs([one.pack_id for one in wanted], change))
            what_if.announce(change, is_data=as_json)
        shown = list(islice(wanted, limit if as_json else limit or TABLE_ROWS))
        more = next(wanted, None) is not None
        cycles_s = cycles_of_packs(opened.database, [] if as_json else [one.pack_id for one in shown])
    if not shown:
        if pack is not None:
            raise BadInput(f"there is no pack {pack} in service" + (f" in cohort {cohort}" if cohort else ""))
        among = "" if label is None else f" with the label {label}"
        err.print(f"No pack{among} is in service.")
    elif as_json:
        for one in shown:
            print(one.model_dump_json())
    else:
        _show(shown, cycles_s)
        if more:
            out.print("More packs follow: raise --limit, or use --json.")


def chosen_packs(store: Store, cohort: str | None, pack: str | None, label: str | None) -> Iterator[PackForecast]:
    """The packs in service that the options choose, by end of life."""
    # The no-break space in a namesake's id may be typed as a plain one.
    names = [] if pack is None else [pack, pack.replace(" (cell)", NAMESAKE_SUFFIX)]
    wanted = packs_by_risk(store.database, cohort, only=names)
    if label is None:
        return wanted
    check_label(store, label)
    labelled = labels.packs_labelled(store.database, label.strip())
    return (one for one in wanted if one.pack_id in labelled)


def _show(packs: Sequence[PackForecast], cycles_s: Mapping[str, float]) -> None:
    if any(pack.simulated for pack in packs):
        out.print("Simulated data.")
    gains = [pack.what_if for pack in packs if pack.what_if]
    rows = (
        [
            pack.pack_id,
            str(pack.cells),
            health(pack),
            _weakest(pack),
            *(when(event, pack.as_of_s, cycles_s.get(pack.pack_id)) for event in (pack.knee, pack.eol)),
            *[what_if.gain_text(pack.what_if, cycles_s.get(pack.pack_id))] * bool(gains),
            _status(pack, cycles_s.get(pack.pack_id)),
        ]
        for pack in packs
    )
    print_table(
        ["Pack", "Cells", "Health", "Weakest cell", "Knee", "End of life", *["Gain"] * bool(gains), "Status"], rows
    )
    out.print("\nA pack's health is its weakest cell's, and its dates are its first cell's.")
    out.print(HOW_TIMES_COUNT)
    what_if.explain(gains)
    reasons: dict[str, list[str]] = {}
    for pack in packs:
        if pack.reason:
            reasons.setdefault(f"{pack.status}: {pack.reason}", []).append(pack.pack_id)
    for reason, pack_ids in reasons.items():
        out.print(f"{listed(pack_ids, 4)} - {reason}")
    _show_findings([pack for pack in packs if pack.findings], cycles_s)


def _show_findings(packs: Sequence[PackForecast], cycles_s: Mapping[str, float]) -> None:
    if packs:
        out.print("\nFindings, from the cells' voltages. They are advice for maintenance, and no safety system.")
    for pack in packs:
        gain = words.recoverable(pack)
        out.print(f"\n{pack.pack_id}" + (f": rebalancing would bring back {gain}" if gain else ""))
        for finding in pack.findings:
            title = words.finding_title(finding, cycles_s.get(pack.pack_id))
            out.print(f"- {words.sentence(title)} {finding.evidence} {finding.action}")


def _weakest(pack: PackForecast) -> str:
    if pack.cells == 1 and pack.weakest_cell == pack.pack_id:
        return ""
    others = [cell_id for cell_id in pack.weak_cells if cell_id != pack.weakest_cell]
    name = (pack.weakest_cell or "") + " (weak)" * (pack.weakest_cell in pack.weak_cells)
    return f"{name}; weak: {listed(others, 3)}" if others else name


def _status(pack: PackForecast, cycle_s: float | None) -> str:
    silence = words.silence(pack.as_of_s, cycle_s)
    return f"{pack.status}\nsilent {silence}" if silence else pack.status
