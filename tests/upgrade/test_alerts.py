"""The second release alerted for each cell of a pack. Its alerts and notes are kept, and none is raised again."""

import json

import numpy as np
import pandas as pd

from kneecast.telemetry.trace import read_trace
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.store.alerts.tickets import read_tickets
from kneecast_services.store.views import queries
from kneecast_services.store.views.records import AlertSearch
from tests.health.packs import DAY_S, NOMINAL_AH, START_S, pack
from tests.upgrade.stores import all_rows, kneecast

WORN = {"a-1": "a", "a-2": "a", "b-1": "b", "b-2": "b", "lone": None}


def write_files(folder):
    """Two worn packs, a worn lone cell, and a pack with a weak cell."""
    records = WORN | {f"p-{number:02}": "p" for number in range(1, 5)}
    cells = pd.DataFrame({"cell_id": records.keys(), "pack_id": records.values(), "nominal_capacity_ah": NOMINAL_AH})
    cells.to_csv(folder / "cells.csv", index=False)
    tests = pd.DataFrame({"time_s": START_S + DAY_S * np.arange(20), "capacity_ah": np.linspace(100, 70, 20)})
    pd.concat(tests.assign(cell_id=each) for each in WORN).to_csv(folder / "tests.csv", index=False)
    trace = read_trace(pack(10, [1, 1, 1, 0.86])[0].log)
    log = {"pack_id": "p", "time_s": trace.start_s, "current_a": trace.current_a, "soc_percent": trace.soc_percent}
    log |= {f"cell_{at}_voltage_v": trace.voltage_v + own for at, own in enumerate(trace.deviation_v.T, 1)}
    pd.DataFrame(log).round(4).to_csv(folder / "p.csv", index=False)
    return [folder / name for name in ("cells.csv", "tests.csv", "p.csv")]


def test_open_alerts_and_their_notes_carry_on_and_none_is_raised_again(second, store_url, tmp_path, capsys):
    commands = [["import", *write_files(tmp_path)], ["forecast"]]
    commands += [["alerts", "acknowledge", name, "--note", f"of {name}"] for name in ("a", "b-1", "lone", "p-04")]
    second.kneecast(*([*command, "--store", store_url] for command in commands))
    _, columns, before = all_rows(store_url)
    assert len(before["alerts"]) == len(WORN)

    with open_store(store_url) as store:
        Forecaster(Settings(), store).step()
        kneecast("alerts", "list", "--json", "--store", store_url)
        assert [ticket.pack_id for ticket in read_tickets(store.database, now=0)] == ["b"]
        history = {alert.alert_id for alert in queries.alert_page(store, AlertSearch()).items}
    assert history >= {f"{cell_id}:1" for cell_id in WORN}
    listed = {(row["cell_id"], row["cause"], row["acknowledged_note"]) for row in json.loads(capsys.readouterr().out)}
    assert listed == {
        ("a-1", "end_of_life", "of a"),
        ("b-2", "end_of_life", None),
        ("lone", "end_of_life", "of lone"),
        ("p-04", "low_capacity", "of p-04"),
    }
    _, _, after = all_rows(store_url, columns)
    assert after["alerts"] == before["alerts"]
    assert [row for row in after["outbox"] if "alert" in row] == [row for row in before["outbox"] if "alert" in row]
