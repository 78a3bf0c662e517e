"""`kneecast demo`"""

import tempfile
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from threadpoolctl import threadpool_limits

from kneecast.errors import BadInput
from kneecast.simulation import SimulatedCell, simulate_fleet
from kneecast.units import DAY_S
from kneecast.windows import WINDOW_S
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.cli import forecast_table, options
from kneecast_services.cli.output import err, out, progress
from kneecast_services.feed import Feed
from kneecast_services.forecaster import Forecaster
from kneecast_services.ingestor import Ingestor
from kneecast_services.settings import Settings, Web
from kneecast_services.store import Store, open_store
from kneecast_services.trainer import Trainer

HISTORY_CELLS, LIVE_CELLS = 30, 12
LIVE_DAYS = 24


def command(
    store: Annotated[Path | None, typer.Option(help="Keep the results in this new SQLite file.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another fleet.")] = 0,
    serve: Annotated[bool, typer.Option("--serve", help="Then show the fleet on a web page.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The web page's port.")] = 8000,
    as_json: options.Json = False,
) -> None:
    """Stream a simulated fleet through the ingestor, trainer and forecaster in one process; list the cells at risk."""
    if store and store.exists():
        raise BadInput(f"{store} exists already, and simulated cells must not mix with real ones: name a new file")
    with tempfile.TemporaryDirectory(prefix="kneecast-demo-") as scratch:
        # The user's settings describe their real fleet, so none of them is read.
        settings = Settings.model_construct(store=str(store or Path(scratch, "demo.db")), web=Web(port=port))
        with open_store(settings, create=True) as opened, threadpool_limits(1):
            fleet = simulate_fleet(HISTORY_CELLS + LIVE_CELLS, seed=seed)
            live = fleet[HISTORY_CELLS:]
            _stream(settings, opened, fleet[:HISTORY_CELLS], live)
            _report(opened, live, as_json)
        if serve:
            from kneecast_services.web import serve as serve_page

            serve_page(settings)
        elif not as_json:
            out.print(
                "\nNext: `kneecast demo --serve` shows this on a web page; `kneecast import` loads your own cells."
            )


def _stream(settings: Settings, store: Store, history: list[SimulatedCell], live: list[SimulatedCell]) -> None:
    bus = MemoryBus()
    ingestor, forecaster, feed = Ingestor(settings, store, bus), Forecaster(settings, store, bus), Feed(bus, settings)

    def send(cell: SimulatedCell, from_s: float, until_s: float) -> None:
        feed.cell(cell.record(until_s))
        feed.readings(cell.cell.cell_id, cell.readings(from_s, until_s))
        feed.samples(cell.cell.cell_id, cell.samples(from_s, until_s))

    def ingest() -> None:
        while ingestor.step():
            pass
        ingestor.commit()

    err.print(f"Simulated data: {len(history)} cells that have run to their end, and {len(live)} that run now.")
    with progress() as bar:
        for cell in bar.track(history, description="Ingesting the history"):
            send(cell, cell.start_s, cell.end_s + 1)
            ingest()
        for trainer in bar.track([Trainer(settings, store)], description="Training"):
            trainer.step()
        for from_s in bar.track(range(0, LIVE_DAYS * DAY_S, WINDOW_S), description=f"Streaming {LIVE_DAYS} days"):
            for number, cell in enumerate(live):
                age_s = from_s - number * DAY_S  # one more goes into service each day
                if age_s >= 0:
                    send(cell, age_s, age_s + WINDOW_S)
            ingest()
            while forecaster.step():
                pass
    ingestor.finish()
    ingestor.close()


def _report(store: Store, live: list[SimulatedCell], as_json: bool) -> None:
    true_eol_s = {cell.cell.cell_id: cell.eol_s for cell in live}
    outlooks = [outlook for outlook in store.forecasts.by_risk() if outlook.forecast.cell_id in true_eol_s]
    if as_json:
        for outlook in outlooks:
            print(outlook.forecast.model_dump_json())
        return
    for version in store.models.active().values():
        out.print("\n".join(["", *store.models.load(version).card.lines(), ""]))
    forecast_table.show(outlooks)
    ahead = [(o.forecast.eol, true_eol_s[o.forecast.cell_id]) for o in outlooks if o.forecast.eol.state == "ahead"]
    if ahead:
        error = np.median([abs((eol.time_s or 0) / truth_s - 1) for eol, truth_s in ahead])
        held = sum((eol.lower_s or np.inf) <= truth_s <= (eol.upper_s or np.inf) for eol, truth_s in ahead)
        out.print(
            f"\nThe simulator knows each cell's true end of life. These forecasts miss it by a median {error:.1%}, "
            f"and {held} of {len(ahead)} intervals hold it."
        )
