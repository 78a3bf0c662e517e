"""How long the pages and the API take with 100,000 cells: `python -m benchmarks.web`.

With `--lone`, each cell is a pack of one.
"""

import asyncio
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx
from sqlalchemy import select

from kneecast_services.forecaster.packs import forecast_due_packs
from kneecast_services.settings import Settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.forecasting.packs import mark_due
from kneecast_services.store.schema import alerts, cells, forecasts
from kneecast_services.web.app import create_app
from tests.support.servers import Postgres
from tests.web.fleet import fill

FLEET, SMALL_FLEET, CELLS_PER_PACK, REPEATS = 100_000, 1000, 16, 5
SITES = ("north", "south", "harbour")
REQUESTS = {
    "fleet_page": "/",
    "search": "/?q=-0042",
    "last_page": "/packs?offset={last}",
    "all_work": "/?show=work",
    "packs_page": "/packs",
    "api_packs": "/api/v1/packs",
    "label": "/?label=north",
    "pack_page": "/pack?id=sim-pack-07",
    "sites_page": "/sites",
    "site_page": "/site?id=north",
    "plan_page": "/plan",
    "warranty_page": "/warranty?years=0.1",
    "warranty_of_90_percent": "/warranty?years=0.1&soh=0.9",
    "compare_page": "/compare?by=site",
    "alerts_page": "/alerts",
    "cell_page": "/cell?id=sim-025",
    "model_page": "/models",
    "api_page": "/api/v1/forecasts",
    "packs_csv": "/packs.csv",
    "csv": "/api/v1/forecasts.csv",
}


def grow(store: Store, first: int, last: int, lone: bool) -> None:
    """Add cells whose rows, trajectories and all, are copies of those of real forecasts, and forecast their packs."""
    with store.database.writing(may_idle=True) as connection:
        living = select(forecasts.c.cell_id).where(forecasts.c.cell_id.like("sim-%"), ~forecasts.c.retired)
        for table in (cells, forecasts):
            query = select(table).where(table.c.cell_id.in_(living)).order_by(table.c.cell_id)
            models = [row._asdict() for row in connection.execute(query)]
            rows = [_copy(models[number % len(models)], number, lone) for number in range(first, last)]
            connection.execute(table.insert(), rows)
        if lone:  # the alerts of packs are raised as those are forecast
            copies = [
                {"cell_id": row["cell_id"], "state": row["alert_state"], "raised_at": time.time() - number}
                | {"transition": 1, "previous_state": "healthy"}
                for number, row in enumerate(rows)
            ]
            connection.execute(alerts.insert(), copies)
        mark_due(connection, {row["pack_id"] or row["cell_id"] for row in rows}, 0)
    while forecast_due_packs(store, time.time()):
        pass


def _copy(row: dict[str, Any], number: int, lone: bool) -> dict[str, Any]:
    own = {"cell_id": f"cell-{number:06d}", "pack_id": None if lone else f"pack-{number // CELLS_PER_PACK:05d}"}
    if "body" in row:
        own["body"] = row["body"].replace(json.dumps(row["cell_id"]), json.dumps(own["cell_id"]), 1)
    else:
        site = SITES[number // CELLS_PER_PACK % len(SITES)]
        own["labels"] = row["labels"] | {"site": site, "contract_kwh": "200" if lone else "10"}
    return row | own | {"urgency": row["urgency"] + number * 7919 % 86_400}


async def time_requests(store: Store, packs: int, clock: Callable[[], float]) -> dict[str, float]:
    transport = httpx.ASGITransport(create_app(store, Settings.model_construct()))
    found = {}
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
        for name, path in REQUESTS.items():
            taken_ms = []
            for _ in range(1 if name.endswith("csv") else REPEATS):
                began = clock()
                (await client.get(path.format(last=max(packs - 50, 0)))).raise_for_status()
                taken_ms.append(1000 * (clock() - began))
            found[name] = round(statistics.median(taken_ms), 1)
    return found


def measure(lone: bool = False) -> dict[str, float]:
    """Median milliseconds a request: CPU time on SQLite, and elapsed time on PostgreSQL, which works elsewhere."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        for kind, location, clock in (
            ("sqlite", str(Path(folder, "store.db")), time.process_time),
            ("postgresql", postgres.new_database(), time.perf_counter),
        ):
            fill(location, live_days=4)
            with open_store(location) as store:
                for first, size in ((0, SMALL_FLEET), (SMALL_FLEET, FLEET)):
                    grow(store, first, size, lone)
                    if kind == "postgresql":  # as autovacuum soon would
                        with store.database.reading() as connection:
                            connection.execution_options(isolation_level="AUTOCOMMIT").exec_driver_sql("VACUUM ANALYZE")
                    timed = asyncio.run(time_requests(store, size if lone else size // CELLS_PER_PACK, clock))
                    figures |= {f"web_{name}_{kind}_{size}_ms": value for name, value in timed.items()}
        pages = [figures[f"web_fleet_page_sqlite_{size}_ms"] for size in (SMALL_FLEET, FLEET)]
    return figures | {"web_fleet_page_100000_vs_1000": round(pages[1] / pages[0], 2)}


if __name__ == "__main__":
    print(json.dumps(measure("--lone" in sys.argv), indent=1))
