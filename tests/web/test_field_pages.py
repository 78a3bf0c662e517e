"""The pages, tables and metrics of a pack in daily use, of a cell of unknown health, and of one that counts cycles."""

import csv
import io
import json
import re
import time

import numpy as np
import pytest

from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.simulation import simulate_packs
from kneecast.units import DAY_S
from kneecast_services.cli.app import main
from kneecast_services.forecaster import Forecaster, fleet_metrics
from kneecast_services.runtime import metrics
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.store.schema import alerts, forecasts
from kneecast_services.web import wording
from tests.support.streams import put_histories
from tests.web.depot import visiting
from tests.web.fleet import MARKUP

NOW_S = time.time()
(PACK,) = simulate_packs(
    packs=1, years=0.35, typical_life_years=1, weak_share=1, present_s=NOW_S, sample_interval_s=900, id_prefix="bus"
)


def fading(cell_id, life, step_s, start_s=0.0, **facts):
    """A cell that falls in a straight line to 80% at step `life`, and has been read for 120 steps."""
    steps = np.arange(121)
    readings = make_readings(start_s + steps * step_s, 1 - 0.2 * steps / life)
    return CellHistory(Cell(cell_id=cell_id, cohort="others", nominal_capacity_ah=1, **facts), readings)


def swapped():
    """A cell that fell to 85%, and whose id a new one then took."""
    soh = np.concatenate([np.linspace(1, 0.85, 30), np.linspace(1, 0.98, 5)])
    readings = make_readings(NOW_S - np.arange(len(soh), 0, -1) * DAY_S, soh)
    return CellHistory(Cell(cell_id="swapped", cohort="others", nominal_capacity_ah=1), readings)


@pytest.fixture(scope="module")
def histories():
    return [
        *PACK.histories(),
        fading("counted", 100, 3600, cycle_s=3600, labels={"supplier": "=Acme"}),
        fading("dead", 50, DAY_S, NOW_S - 155 * DAY_S, labels={"supplier": "Bolt Ltd"}),
        fading("dead too", 70, DAY_S, NOW_S - 155 * DAY_S, labels={"supplier": "Bolt Ltd"}),
        swapped(),
        CellHistory(Cell(cell_id="unread", cohort="others")),
    ]


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def location(request, histories, tmp_path_factory):
    on_sqlite = request.param == "sqlite"
    found = (
        str(tmp_path_factory.mktemp("field") / "s.db")
        if on_sqlite
        else request.getfixturevalue("postgres").new_database()
    )
    with open_store(found, create=True) as store:
        put_histories(store, histories)
        Forecaster(Settings(store=found), store).catch_up(len(histories))
        with store.database.writing() as connection:
            for table in (forecasts, alerts):
                noted = table.update().values(acknowledged_at=NOW_S, acknowledged_note=MARKUP)
                connection.execute(noted.where(table.c.cell_id == "dead"))
    return found


@pytest.fixture
def site(location):
    with visiting(location) as pages:
        yield pages


@pytest.fixture
def kneecast(location, capsys):
    def run(*arguments, code=0):
        with pytest.raises(SystemExit, match=str(code)):
            main([*arguments, "--store", location])
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return run


def test_a_weak_cell_is_shown_with_its_estimated_past_and_is_not_called_healthy(site):
    page = site.get("/cell", params={"id": PACK.weak_cell_id}).text
    for shown in ("Low capacity in cell", '<polygon class="estimate"', "mV against its pack", "Health is estimated"):
        assert shown in page
    assert '<span class="badge low_capacity">Weak cell' in page
    assert '<polyline class="weak"' in site.get("/pack?id=bus-00").text
    assert "pack?id=bus-00" in site.get("/packs?weak=true").text
    assert "No pack matches" in site.get("/packs?within_days=1&q=bus").text
    assert "pack?id=dead" in site.get("/packs?within_days=1").text


def test_a_cell_that_seems_swapped_says_so_and_names_the_remedy(site):
    page = site.get("/cell?id=swapped").text
    assert "as if it had been swapped" in page
    assert "<code>kneecast cells replace</code>" in page
    assert wording.advice("see <b> and `<i>`") == "See &lt;b&gt; and <code>&lt;i&gt;</code>."


def test_unknown_health_says_what_would_settle_it(site):
    page = site.get("/cell?id=unread").text
    assert "Health<strong>Not known" in page
    assert "Send a check-up" in page


def test_a_cell_that_counts_cycles_is_answered_in_cycles(site, kneecast):
    page = site.get("/cell?id=counted").text
    assert "End of life<strong>cycle 100</strong>" in page
    assert not re.search(r"day \d|\d days", page)
    assert "cycle 100, 20 cycles ago" in kneecast("forecast", "--cell", "counted")


def test_the_table_counts_from_today_and_puts_dead_cells_last(kneecast):
    table = kneecast("forecast")
    day = time.strftime("%Y-%m-%d", time.gmtime(NOW_S - 105 * DAY_S))
    assert re.search(rf"{day[:7]}-\d\d, 105 days ago", table)
    assert "silent 35 days" in table
    assert table.index("bus-00") < table.index("dead too")


def test_labels_are_searched_filtered_and_compared_alike_everywhere(site, kneecast):
    assert site.get("/?q=bolt").url.query == b"label=bolt"
    downloaded = site.get("/api/v1/forecasts.csv?label=bolt").content.decode("utf-8-sig")
    for text in (downloaded, kneecast("forecast", "--label", "supplier=Bolt Ltd", "--csv")):
        rows = {(row["cell_id"], row["label_supplier"]) for row in csv.DictReader(io.StringIO(text))}
        assert rows == {("dead", "Bolt Ltd"), ("dead too", "Bolt Ltd")}
    assert ",'=Acme" in kneecast("forecast", "--csv")
    assert "bus-00" in kneecast("packs", "--label", "north")
    assert "supplier=Bolt Ltd" in kneecast("forecast", "--label", "blot", code=2)

    groups = site.get("/api/v1/compare?by=supplier").json()
    assert groups == [json.loads(line) for line in kneecast("forecast", "--by", "supplier", "--json").splitlines()]
    by_value = {group["value"]: group for group in groups}
    assert by_value["Bolt Ltd"]["median_life_s"] == pytest.approx(60 * DAY_S, rel=0.01)
    assert [by_value[None][name] for name in ("cells", "packs", "weak")] == [6, 3, 1]
    assert "100 cycles" in kneecast("forecast", "--by", "supplier")
    page = site.get("/compare?by=supplier").text
    assert "60.0 days" in page
    assert "100 cycles" not in page  # a table has one unit
    assert "Too few packs to judge" in page


def test_an_acknowledgement_shows_with_its_note_as_text(site):
    for path in ("/", "/cell?id=dead", "/alerts"):
        page = site.get(path).text
        assert "Acknowledged" in page
        assert "&lt;script&gt;" in page
        assert MARKUP not in page
    assert "Acknowledged" not in site.get("/cell?id=dead too").text


def test_metrics_name_the_weak_cell_and_count_what_is_acknowledged(location):
    with open_store(location) as store:
        fleet_metrics.refresh(store, Settings().monitoring, NOW_S)
    value = metrics.REGISTRY.get_sample_value
    weak = {"cohort": "simulated-buses", "cell_id": PACK.weak_cell_id, "pack_id": "bus-00", "simulated": "true"}
    assert value("kneecast_weak_cell", weak) == value("kneecast_weak_cells", {"cohort": "simulated-buses"}) == 1
    dead = {"cohort": "others", "state": "end_of_life"}
    assert (value("kneecast_cells", dead), value("kneecast_acknowledged_cells", dead)) == (3, 1)
