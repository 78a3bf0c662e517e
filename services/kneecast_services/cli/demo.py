"""`kneecast demo`"""

import shlex
import shutil
import sys
import time
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from threadpoolctl import threadpool_limits

from kneecast.display import words
from kneecast.errors import BadInput
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import day_text
from kneecast.planning.habits import REMEDIES
from kneecast.planning.replacements import plan_units
from kneecast.simulation import SimulatedPack
from kneecast.units import DAY_S
from kneecast_services import demo
from kneecast_services.cli import forecast_table, options
from kneecast_services.cli.output import err, out, print_table, progress
from kneecast_services.forecaster.what_if import WhatIf
from kneecast_services.settings import Settings, Web
from kneecast_services.store import Store, open_store
from kneecast_services.store.forecasting.packs import packs_by_risk
from kneecast_services.store.views.labels import holds_only_simulated
from kneecast_services.store.views.planning import read_units
from kneecast_services.store.views.work import jobs_of

USUAL_STORE = Path("kneecast-demo.db")


def command(
    store: Annotated[
        Path | None,
        typer.Option(help=f"Keep the results in this new SQLite file. By default {USUAL_STORE} is renewed."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another fleet.")] = 0,
    serve: Annotated[bool, typer.Option("--serve", help="Then show the fleet on a web page.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The web page's port.")] = 8000,
    as_json: options.Json = False,
) -> None:
    """Stream a simulated bus fleet through the ingestor, trainer and forecaster; list the work to do."""
    if store is None:
        _remove_earlier_demo()
    path = (store or USUAL_STORE).resolve()
    if path.exists():
        raise BadInput(f"{path} exists already, and simulated cells must not mix with real ones: name a new file")
    # The user's settings describe their real fleet, so none of them is read.
    settings = Settings.model_construct(store=str(path), web=Web(port=port))
    with open_store(settings, create=True) as opened, threadpool_limits(1):
        fleet = demo.demo_fleet(seed, time.time())
        err.print(
            f"Simulating {demo.PACKS} buses of {len(demo.POSITIONS)} cells with the logs of their BMSs, "
            f"and {demo.EARLIER_PACKS} earlier ones. Each is tested only as a whole pack."
        )
        with progress() as bar:
            task = bar.add_task("", total=demo.STAGES)
            demo.stream(settings, opened, fleet, lambda stage: bar.update(task, description=stage, advance=1))
        in_service = list(packs_by_risk(opened.database))
        if as_json:
            for pack in in_service:
                print(pack.model_dump_json())
        else:
            _list_work(opened, in_service)
            _list_packs(opened, in_service, fleet)
    _say_where(path, err if as_json else out)
    if serve:
        from kneecast_services.web import serve as serve_page

        serve_page(settings)


def _say_where(path: Path, console: Console) -> None:
    """After `make demo`, the program is not on the PATH."""
    program = "kneecast" if shutil.which("kneecast") else shlex.quote(sys.argv[0])
    console.print(
        f"\nThe store is {path}. To try any command on it:\n  export KNEECAST_STORE={shlex.quote(str(path))}\n"
        f"  {program} serve   # the pages; or alerts list, packs, plan, habits, energy --by site",
        soft_wrap=True,
    )


def _remove_earlier_demo() -> None:
    """It stays if anything but simulated cells has been put into it."""
    if USUAL_STORE.exists():
        with open_store(Settings.model_construct(store=str(USUAL_STORE))) as earlier:
            if not holds_only_simulated(earlier.database):
                raise BadInput(f"{USUAL_STORE} holds cells that are not simulated: move it, or give another --store")
        for suffix in ("", "-wal", "-shm"):
            Path(f"{USUAL_STORE}{suffix}").unlink(missing_ok=True)


def _list_work(store: Store, packs: list[PackForecast]) -> None:
    out.print("Simulated data. The work to do:\n")
    rows = (
        [pack_id, job.summary, job.action, "now" if job.due_s is None else day_text(job.due_s)]
        for pack_id, jobs in jobs_of(store.database, [pack.pack_id for pack in packs]).items()
        for job in jobs
    )
    print_table(["Pack", "What is wrong", "What to do", "By"], rows)


def _list_packs(store: Store, packs: list[PackForecast], fleet: list[SimulatedPack]) -> None:
    out.print("\nThe packs in service, with the first to end at the top:\n")
    print_table(["Pack", "Site", "Health", "End of life", "90% interval"], map(_row, packs))
    (plan,) = plan_units(read_units(store.database, None, None), as_of_s=None, period_days=365, periods=1, by=None)
    year = plan.periods[0]
    besides = f", besides {plan.past_end_of_life} already past end of life" * bool(plan.past_end_of_life)
    out.print(
        f"\nTo replace by {day_text(year.end_s)}: {year.expected:.1f} packs ({year.lower} to {year.upper}){besides}."
    )
    sites = WhatIf(store).habits(packs, "site")
    if advice := [(site.gains[site.costliest].gain_s, site.costliest, site.group) for site in sites if site.costliest]:
        gain_s, habit, site = max(advice)
        out.print(f"Advice for each pack at {site}: {REMEDIES[habit][0]}, to gain about {words.duration(gain_s)}.")
    if score := demo.accuracy(fleet, packs):
        out.print(
            f"The simulator knows each pack's true end of life.\nThese forecasts miss it by a median "
            f"{score.median_error_s / DAY_S:.0f} days, and {score.held} of {score.packs} intervals hold it."
        )


def _row(pack: PackForecast) -> list[str]:
    eol = pack.eol
    end = words.when(eol) if eol.time_s is None else f"{day_text(eol.time_s)}, {words.timing(eol, pack.as_of_s)}"
    return [pack.pack_id, pack.labels["site"], words.percent(pack.soh), end, forecast_table.interval(eol)]
