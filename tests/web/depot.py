"""A store with a week's work in it: cars at three sites, and a leaking rack of 400 cells. It also reads pages."""

import asyncio
import html
import re
import sqlite3
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache, partial

import httpx
import numpy as np

from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.model import train
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.web.app import create_app
from tests.support.series_packs import DAY_S, series_pack
from tests.support.streams import put_histories

NOW_S = time.time() // 1
RACK = "north-sea-substation-container-4-rack-0012"
LEAKING = f"{RACK}-263"
OUR_PAGE = {"Origin": "http://localhost"}


def car(name, life_days, age_days, silent_days=0, retired_days_ago=None, **labels):
    """A pack of one that is tested every 15 days, and falls in a straight line to 80% in its life."""
    age_s = DAY_S * np.linspace(0, age_days, round(age_days / 15) + 1)
    start_s = NOW_S - (age_days + silent_days) * DAY_S
    retired_s = None if retired_days_ago is None else NOW_S - retired_days_ago * DAY_S
    facts = {"nominal_capacity_ah": 100, "nominal_energy_kwh": 50, "started_at_s": start_s, "retired_at_s": retired_s}
    cell = Cell(cell_id=name, cohort="cars", labels=labels, **facts)
    return CellHistory(cell, make_readings(start_s + age_s, 100 - 20 * age_s / (life_days * DAY_S)))


def rack():
    cells = series_pack(20, 400, leak={263: 0.004}, per_module=16)
    for place, history in enumerate(cells):
        named = {"cell_id": f"{RACK}-{place + 1:03}", "pack_id": RACK}
        facts = {"cohort": "racks", "labels": {"site": "yard", "warranty_years": "8", "warranty_max_soc": "90"}}
        yield replace(history, cell=history.cell.model_copy(update=named | facts))


@cache
def _histories_and_model():
    """Cars live 700 days on the roof and 1,000 in the cellar. Their paint has nothing to do with it."""
    lives = [("roof", 700 + 20 * step) for step in range(-3, 4)] + [("cellar", 1000 + 25 * s) for s in range(-3, 4)]
    cars = [
        car(f"old-{number:02}", life, life * 1.1, 100, 100, site=site, paint=("red", "blue")[number % 2])
        for number, (site, life) in enumerate(lives)
    ]
    cellar = {"site": "cellar", "contract_kwh": "85"}
    cars += [
        car("dead", 700, 800, site="roof"),
        car("silent", 700, 655, silent_days=70, site="roof"),
        car("soon", 700, 696, site="roof"),
        car("autumn", 1000, 900, **cellar),
        car("young", 1000, 300, **cellar),
        car("sold", 1000, 800, silent_days=400, retired_days_ago=10, site="street"),
        CellHistory(Cell(cell_id="unread", cohort="cars", labels={"site": "street"})),
    ]
    return [*cars, *rack()], train(cars)


def fill(location):
    histories, model = _histories_and_model()
    with open_store(location, create=True) as store:
        put_histories(store, histories)
        store.models.add("cars", model, "for the tests", activate=True)
        catch_up(store)
    return location


def catch_up(store):
    Forecaster(Settings(), store).catch_up(len(store.cell_ids()))


def copy(location, path):
    with closing(sqlite3.connect(location)) as source, closing(sqlite3.connect(path)) as target:
        source.backup(target)
    return str(path)


class Pages:
    """Asks the application in this process, which is quicker than starting a server."""

    def __init__(self, store):
        self.store, self._transport = store, httpx.ASGITransport(create_app(store, Settings.model_construct()))
        self.get, self.post = partial(self._ask, "GET"), partial(self._ask, "POST")

    def _ask(self, method, path, **options):
        async def ask():
            async with httpx.AsyncClient(transport=self._transport, base_url="http://localhost") as client:
                return await client.request(method, path, follow_redirects=True, **options)

        return asyncio.run(ask())


@contextmanager
def visiting(location):
    with open_store(location, create=True) as store:
        yield Pages(store)


def text_of(page, section=None):
    """What a reader sees of a page, or of its section with this id."""
    found = re.search(rf'<section[^>]* id="{section}".*?</section>', page.text, re.S) if section else [page.text]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", found[0])).split()) if found else ""


def packs_in(page, section):
    """The ids that a section links to, in order."""
    found = re.search(rf'<section[^>]* id="{section}".*?</section>', page.text, re.S)
    return re.findall(r'href="pack\?id=([^"&#]*)', found[0]) if found else []


def tiles(page):
    """The figure and the link of each count on the front page, by its name."""
    found = re.findall(r'<a class="tile[^>]*?href="([^"]*)"><strong>(.*?)</strong>(.*?)</a>', page.text, re.S)
    return {name: (figure, html.unescape(link)) for link, figure, name in found}
