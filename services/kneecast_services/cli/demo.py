"""`kneecast demo`"""

import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from kneecast.display import words
from kneecast.errors import BadInput
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import day_text
from kneecast.planning.replacements import plan_units
from kneecast.simulation import SimulatedPack
from kneecast.units import DAY_S
from kneecast_services import demo
from kneecast_services.cli import forecast_table, options
from kneecast_services.cli.output import err, out, print_table, progress
from kneecast_services.settings import Settings, Web
from kneecast_services.store import Store, open_store
from kneecast_services.store.packs import packs_by_risk
from kneecast_services.store.planning import read_units

KNEE_NOTED_WITHIN_S = 180 * DAY_S


def command(
    store: Annotated[Path | None, typer.Option(help="Keep the results in this new SQLite file.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another fleet.")] = 0,
    serve: Annotated[bool, typer.Option("--serve", help="Then show the fleet on a web page.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The web page's port.")] = 8000,
    as_json: options.Json = False,
) -> None:
    """Stream a simulated bus fleet through the ingestor, trainer and forecaster; list the packs at risk."""
    if store and store.exists():
        raise BadInput(f"{store} exists already, and simulated cells must not mix with real ones: name a new file")
    with tempfile.TemporaryDirectory(prefix="kneecast-demo-") as scratch:
        # The user's settings describe their real fleet, so none of them is read.
        settings = Settings.model_construct(store=str(store or Path(scratch, "demo.db")), web=Web(port=port))
        with open_store(settings, create=True) as opened, threadpool_limits(1):
            fleet = demo.demo_fleet(seed, time.time())
            err.print(
                f"Simulating {demo.FLEET.packs} bus packs with the logs of their BMSs, "
                f"and {demo.FLEET.earlier_packs} earlier ones known only from check-ups."
            )
            with progress() as bar:
                task = bar.add_task("", total=demo.STAGES)
                demo.stream(settings, opened, fleet, lambda stage: bar.update(task, description=stage, advance=1))
            if as_json:
                for stored in opened.forecasts.by_risk():
                    if not stored.retired:
                        print(stored.forecast.model_dump_json())
            else:
                _report(opened, fleet)
        if serve:
            from kneecast_services.web import serve as serve_page

            serve_page(settings)
        elif not as_json:
            out.print("Next: `kneecast demo --serve` shows this on a web page; `kneecast import` loads your own cells.")


def _report(store: Store, fleet: list[SimulatedPack]) -> None:
    in_service = list(packs_by_risk(store.database))
    out.print("Simulated data. The packs in service, with the first to end at the top:\n")
    print_table(["Pack", "Health", "End of life", "90% interval", "Note"], map(_row, in_service))
    (plan,) = plan_units(read_units(store.database, None, None), as_of_s=None, period_days=365, periods=1, by=None)
    year = plan.periods[0]
    out.print(
        f"\nTo replace by {day_text(year.end_s)}: {year.expected:.1f} packs ({year.lower} to {year.upper}), "
        f"besides {plan.past_end_of_life} already past end of life."
    )
    if score := demo.accuracy(fleet, in_service):
        out.print(
            f"The simulator knows each pack's true end of life.\nThese forecasts miss it by a median "
            f"{score.median_error_s / DAY_S:.0f} days, and {score.held} of {score.packs} intervals hold it."
        )


def _row(pack: PackForecast) -> list[str]:
    eol = pack.eol
    end = words.when(eol) if eol.time_s is None else f"{day_text(eol.time_s)}, {words.timing(eol, pack.as_of_s)}"
    return [pack.pack_id, words.percent(pack.soh), end, forecast_table.interval(eol), _note(pack)]


def _note(pack: PackForecast) -> str:
    """What an operator should know first."""
    if pack.eol.state == "passed":
        return "replace now"
    if pack.weak_cells:
        return f"weak cell {pack.weak_cells[0]}"
    if pack.status != "ok":
        return pack.status.replace("_", " ")
    if pack.knee.state == "passed":
        return "past its knee"
    is_near = pack.knee.time_s is not None and pack.knee.time_s < time.time() + KNEE_NOTED_WITHIN_S
    return f"knee {words.timing(pack.knee, pack.as_of_s)}" if is_near else ""
