"""A fleet on the embedded backends, which a test can stream to, correct and replay."""

import json
from itertools import cycle

import numpy as np
import pytest
from sqlalchemy import select

from kneecast.history import make_readings
from kneecast.messages import Cell
from kneecast.telemetry import Samples
from kneecast.telemetry.trace import read_trace
from kneecast_services.corrections.following import follow
from kneecast_services.forecaster import Forecaster
from kneecast_services.store import schema
from kneecast_services.store.alerts import alert_states
from kneecast_services.store.forecasting.packs import read_packs
from kneecast_services.store.schema.corrections import pack_facts, routes
from kneecast_services.store.schema.fleet import cells, pack_readings, readings
from kneecast_services.store.schema.telemetry import positions
from kneecast_services.store.telemetry.histories import FROM_THE_START, read_windows
from kneecast_services.store.telemetry.sources import pack_log_id
from tests.support.pipeline import NOW, Pipeline

DAY_S = 86_400
START_S = NOW - 40 * DAY_S
SWAP_S = START_S + 20 * DAY_S
OLD = "@2024-09-19"


class Fleet(Pipeline):
    def __init__(self, folder, store_url):
        super().__init__(folder, store_url=store_url, future_allowance_s=1e9)
        self.bus.ensure_topics([self.settings.topics.forecasts])

    def times(self, first_day, last_day):
        return np.arange(START_S + first_day * DAY_S, START_S + last_day * DAY_S, 300.0)

    def stream(self, cell_id, first_day, last_day):
        time_s = self.times(first_day, last_day)
        self.feed.samples(cell_id, Samples.of(time_s, np.full(len(time_s), 0.01), np.full(len(time_s), 3.6)))

    def stream_pack(self, first_day, last_day):
        time_s = self.times(first_day, last_day)
        voltages_v, soh = np.full((len(time_s), 2), 3.6), np.full(len(time_s), 95.0)
        self.feed.pack("bus", time_s, np.full(len(time_s), 0.01), voltages_v, soh_percent=soh)

    def voltages(self, first_day, last_day, cells, level_v):
        """Times, currents and voltages by which each pack, and each cell in it, can be told from the others."""
        time_s = self.times(first_day, last_day)
        current_a = np.where(time_s % 7200 < 3600, 20.0, -20.0)
        return time_s, current_a, (level_v + 0.002 * np.arange(cells) + 0.001 * current_a[:, None]).round(3)

    def drive(self, pack_id, first_day, last_day, cells, level_v, soh_percent=None, names=None):
        """With no cells it is a pack of one."""
        time_s, current_a, voltages_v = self.voltages(first_day, last_day, cells or 1, level_v)
        soh = soh_percent and np.full(len(time_s), float(soh_percent))
        if cells:
            self.feed.pack(pack_id, time_s, current_a, voltages_v, soh_percent=soh, cells=names)
            return
        columns = {"time_s": time_s, "current_a": current_a, "voltage_v": voltages_v[:, 0], "soh_percent": soh}
        self.send({"pack_id": pack_id} | {name: own.tolist() for name, own in columns.items() if own is not None})

    def write(self, path, first_day, last_day, cells, level_v, soh_percent):
        time_s, current_a, voltages_v = self.voltages(first_day, last_day, cells, level_v)
        header = ["time_s", "current_a", "soh_percent", *(f"cell_{number + 1}_voltage_v" for number in range(cells))]
        rows = np.column_stack([time_s, current_a, np.full(len(time_s), soh_percent), voltages_v])
        np.savetxt(path, rows, "%.3f", ",", header=",".join(header), comments="")

    def pack_forecast(self, pack_id):
        with self.store.database.reading() as connection:
            return read_packs(connection, [pack_id]).get(pack_id)

    def stored_positions(self, pack_id):
        """For each stored window or span of the pack's log, the positions of which it holds anything."""
        with self.store.database.reading() as connection:
            (windows,) = read_windows(connection, {pack_log_id(pack_id): FROM_THE_START}).values()
        return [set(window.heard_ms()) for window in windows]

    def rows(self):
        """What is stored, less the alerts and forecasts that were published on the way and the log of corrections."""
        tables = [routes, pack_facts, pack_readings, positions]
        columns = [table.c for table in tables] + [
            [column for column in cells.c if column.name not in ("revision", "changed_at", "registered")],
            [column for column in readings.c if column.name != "revision"],
            [schema.forecasts.c[name] for name in ("cell_id", "pack_id", "soh", "status", "alert_state", "retired")],
            [schema.pack_forecasts.c[name] for name in ("pack_id", "cells", "soh", "status")],
        ]
        with self.store.database.reading() as connection:
            return [sorted(map(repr, connection.execute(select(*each)))) for each in columns]

    def report(self, cell_id, first_day, capacities_ah):
        time_s = START_S + DAY_S * (first_day + np.arange(len(capacities_ah)))
        self.feed.readings(cell_id, make_readings(time_s, capacities_ah))

    def dead_cell(self):
        self.feed.cell(Cell(cell_id="a", nominal_capacity_ah=1))
        self.report("a", 0, np.linspace(1, 0.75, 20))

    def settle(self):
        self.run()
        self.ingestor.checkpoint(back_up=True)
        forecaster = Forecaster(self.settings, self.store, self.bus)
        while forecaster.step():
            pass

    def make(self, correction, *arguments, **options):
        change = correction(self.store, *arguments, **options)
        return " ".join([*change.lines, *follow(self.settings, self.store, self.bus, change)])

    def contents(self):
        return {each.cell.cell_id: (each.cell, each.readings.tolist(), each.windows) for each in self.store.histories()}

    def assert_replay_changes_nothing(self):
        self.settle()
        before = self.contents()
        with self.store.database.writing() as connection:
            for table in (schema.partitions, schema.snapshots):
                connection.execute(table.delete())
        self.crash()
        self.settle()
        assert self.contents() == before

    def states(self):
        with self.store.database.reading() as connection:
            return alert_states.read_states(connection, self.store.cell_ids())

    def published(self, topic):
        messages = self.bus.read(getattr(self.settings.topics, topic), {})
        return [(message.key.decode(), message.value and json.loads(message.value)) for _, message in messages]

    def alerts(self):
        return [(alert["alert_id"], alert["state"]) for _, alert in self.published("alerts")]


def day(number):
    return str(START_S + number * DAY_S)


def daily_mv(history):
    """The cell's own voltage at noon of each day on which it has one, less what its current adds."""
    if not history.windows:
        return {}
    trace = read_trace(list(history.windows))
    voltage_v = trace.voltage_v - 0.001 * trace.current_a
    if history.position:
        voltage_v = voltage_v + trace.deviation_v[:, trace.cells.index(history.position)]
    at_noon = (trace.start_s % DAY_S == DAY_S // 2 + 600) & np.isfinite(voltage_v)
    days = ((trace.start_s[at_noon] - START_S) // DAY_S).astype(int).tolist()
    return dict(zip(days, np.rint(1000 * voltage_v[at_noon]).astype(int).tolist(), strict=True))


def on_each_store_in_turn(names, cases):
    """Parameters for a test whose cases need not each run on both kinds of store."""
    cases = [(store, *case) for store, case in zip(cycle(["postgresql", "sqlite"]), cases)]
    return pytest.mark.parametrize(("store_url", *names), cases, indirect=["store_url"])
