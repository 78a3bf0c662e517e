"""How long the pages and the API take with 100,000 cells: `python -m benchmarks.web`.

With `--lone`, each cell is a pack of one.
"""

import asyncio
import json
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx
from sqlalchemy import select

from kneecast_services.settings import Settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.schema import cells, forecasts, pack_alerts, pack_forecasts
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
    """Add cells whose rows, trajectories and all, are copies of those of real forecasts."""
    with store.database.writing(may_idle=True) as connection:
        for table in (cells, forecasts):
            living = select(forecasts.c.cell_id).where(forecasts.c.cell_id.like("sim-%"), ~forecasts.c.retired)
            models = [row._asdict() for row in connection.execute(select(table).where(table.c.cell_id.in_(living)))]
            rows = []
            for number in range(first, last):
                row = models[number % len(models)]
                own = {"cell_id": f"cell-{number:06d}", "pack_id": f"pack-{number // CELLS_PER_PACK:05d}"}
                own |= {"pack_id": None} if lone else {}
                own["urgency"] = row.get("urgency", 0) + number * 7919 % 86_400
                own["labels"] = row.get("labels", {}) | {"site": SITES[number // CELLS_PER_PACK % len(SITES)]}
                rows.append({name: own.get(name, value) for name, value in row.items()})
            connection.execute(table.insert(), rows)
        living_packs = select(pack_forecasts).where(pack_forecasts.c.pack_id.like("sim-%"), ~pack_forecasts.c.retired)
        packs = [row._asdict() for row in connection.execute(living_packs)]
        numbers = range(math.ceil(first / CELLS_PER_PACK), math.ceil(last / CELLS_PER_PACK))
        names = [f"cell-{n:06d}" for n in range(first, last)] if lone else [f"pack-{n:05d}" for n in numbers]
        first_cells = range(first, last) if lone else [number * CELLS_PER_PACK for number in numbers]
        copies = [
            _as_pack(packs[number % len(packs)], name, first_cell, lone)
            for number, (name, first_cell) in enumerate(zip(names, first_cells, strict=True))
        ]
        connection.execute(pack_forecasts.insert(), copies)
        raised = connection.execute(select(pack_alerts).where(pack_alerts.c.pack_id.like("sim-%"))).mappings().all()
        copies = [
            {**raised[number % len(raised)], "pack_id": name, "raised_at": raised[0]["raised_at"] - number}
            for number, name in enumerate(names)
        ]
        connection.execute(pack_alerts.insert(), copies)


def _as_pack(row: dict[str, Any], pack_id: str, first_cell: int, lone: bool) -> dict[str, Any]:
    labels = row["labels"] | {"site": SITES[first_cell // CELLS_PER_PACK % len(SITES)]}
    own = {"pack_id": pack_id, "labels": labels, "cells": 1 if lone else CELLS_PER_PACK}
    named = dict.fromkeys(("first_cell", "weakest_cell"), f"cell-{first_cell:06d}")
    return row | own | {"body": json.dumps(json.loads(row["body"]) | own | named | {"lone": lone})}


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
