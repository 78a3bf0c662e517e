"""A seeded stream of simulated cells and a pack, two ingestors and two forecasters, and what they leave behind."""

import json
import re
import signal
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from sqlalchemy import select

from kneecast.alerts import SEVERITY, AlertMemory, advance, is_in_doubt
from kneecast.messages import Forecast, Pack
from kneecast.model import train
from kneecast.simulation import simulate_fleet
from kneecast.telemetry import Samples
from kneecast_services.feed import Feed
from kneecast_services.ingestor.dead_letters import DeadLetter
from kneecast_services.store import schema
from kneecast_services.store.fleet.pack_writer import PackWriter
from kneecast_services.store.forecasting import packs
from tests.support import wait_until
from tests.support.deployment import Deployment

HOUR_S = 3600
HOURS = 26 * 24
PARTITIONS = 4
WRONG_RECORD_HOUR, RIGHT_RECORD_HOUR = 20, 30
OUTAGE_HOURS = range(100, 106)
PACK_ID, PACK_RECORD_HOUR = "pack", 250
PACK_OFFSETS_V = np.random.default_rng(0).normal(0, 0.004, 96).round(3)
PACK_CELL_IDS = [f"pack-{number:02}" for number in range(1, 97)]


@cache
def fleet():
    """The live cells, which start hours apart, and a model trained on others."""
    history = [cell.history() for cell in simulate_fleet(16, seed=1)]
    return simulate_fleet(8, seed=2, stagger_days=0.5, start_s=1.7e9), train(history)


def past_cells():
    """Dead cells of the same kind that are neither live nor known to the model."""
    return [cell.history() for cell in simulate_fleet(40, seed=3)[20:]]


@dataclass
class Outcome:
    windows: dict
    readings: dict
    forecasts: dict
    packs: dict
    alert_states: dict
    """What each last forecast calls for. Hysteresis may hold a cell higher, by which forecasts were made on the way."""
    dead_letters: set

    def differences(self, other):
        differing = [name for name, value in vars(self).items() if value != getattr(other, name)]
        for name in differing:  # pytest shows this if the test fails
            print(name, str(getattr(self, name))[:1500], "undisturbed:", str(getattr(other, name))[:1500], sep="\n")
        return differing


class Run(Deployment):
    def __init__(self, folder, servers, *, late_gateway=False, **variables):
        variables = {"KNEECAST_TOPICS__PARTITIONS": str(PARTITIONS), "KNEECAST_TRANSACTION_TIMEOUT_S": "8"} | variables
        super().__init__(folder, servers.kafka.address, servers.postgres.new_database(), servers.redis.url, **variables)
        self.cells, model = fleet()
        self.hour, self.late_gateway, self.partitions, self.kills = 0, late_gateway, PARTITIONS, 0
        self.store.models.add(self.cells[0].cell.cohort, model, "trained beforehand", activate=True)
        with self.store.writer() as writer:
            writer.put_cells(cell.cell for cell in self.cells)
            PackWriter(writer).put_records([Pack(pack_id=PACK_ID, cohort=self.cells[0].cell.cohort)])
        self.cell_ids = [cell.cell.cell_id for cell in self.cells] + PACK_CELL_IDS
        self.ingestors = [self.start("ingestor") for _ in range(2)]
        self.forecasters = [self.start("forecaster") for _ in range(2)]

    def start(self, service, **variables):
        trap = self.folder / f"trap-{len(self.workers)}"
        return super().start(
            service, [sys.executable, Path(__file__).with_name("worker.py")], TRAP_FILE=str(trap), **variables
        )

    def wait_balanced(self):
        """Until every worker is up, and each ingestor has its share."""
        for worker in self.workers:
            if worker.running:
                worker.wait_ready()
        running = [worker for worker in self.ingestors if worker.running]

        def owned(worker):
            return re.findall(r"owns (\d+) partitions", worker.output().rpartition('"started"')[2])[-1:]

        wait_until(lambda: all(owned(each) == [str(3 * PARTITIONS // len(running))] for each in running), "a rebalance")

    def send(self, hours=HOURS):
        """Send the next hours of the stream."""
        with closing(self.bus.producer()) as producer:
            for hour in range(self.hour, min(self.hour + hours, HOURS)):
                for number, cell in enumerate(self.cells):
                    pinned = SimpleNamespace(send=partial(producer.send, partition=number % self.partitions))
                    self._send_hour(Feed(pinned, self.settings), number, cell, hour)
                pinned = SimpleNamespace(send=partial(producer.send, partition=1))
                self._send_pack_hour(Feed(pinned, self.settings), hour)
                producer.send(
                    self.topics.telemetry, b"poison", b"not JSON, hour %d" % hour, partition=hour % PARTITIONS
                )
                self.hour = hour + 1
            producer.flush()

    def _send_hour(self, feed, number, cell, hour):
        def span(first, last):
            return cell.start_s + first * HOUR_S, cell.start_s + (last + 1) * HOUR_S

        cell_id, per_message = cell.cell.cell_id, 1 if number == 0 else 13
        if hour in (WRONG_RECORD_HOUR, RIGHT_RECORD_HOUR):
            nominal = cell.cell.nominal_capacity_ah * (1.01 if hour == WRONG_RECORD_HOUR else 1)
            feed.cell(cell.cell.model_copy(update={"nominal_capacity_ah": nominal}))
        feed.readings(cell_id, cell.readings(*span(hour, hour)))
        if not (self.late_gateway and hour in OUTAGE_HOURS):
            feed.samples(cell_id, cell.samples(*span(hour, hour)), per_message)
        if self.late_gateway and hour == OUTAGE_HOURS.stop:
            feed.samples(cell_id, cell.samples(*span(OUTAGE_HOURS[0], OUTAGE_HOURS[-1])), per_message)
        if hour == HOURS - 1:  # a lone sample covers no time, and closes the last window
            feed.samples(cell_id, Samples.of([span(hour, hour + 24)[1]], [0], [1.0]))

    def _send_pack_hour(self, feed, hour):
        """A pack that lives like the second cell, with a dead probe, a no-data code each hour and a late rating."""
        cell = self.cells[1]

        def send(samples, with_health):
            current_a = np.where(np.arange(len(samples)) == 5, -3276.8, samples.current_a)
            feed.pack(
                PACK_ID,
                samples.time_s,
                current_a,
                samples.voltage_v[:, None] + PACK_OFFSETS_V,
                np.column_stack([samples.temperature_c, np.full(len(samples), -40)]),
                soh_percent=np.full(len(samples), 100 - hour / 50) if with_health else None,
                per_message=1 if hour % 10 == 0 else 13,
            )

        def samples_in(hour):
            return cell.samples(cell.start_s + hour * HOUR_S, cell.start_s + (hour + 1) * HOUR_S)

        if hour == PACK_RECORD_HOUR:
            facts = cell.cell.model_dump(include={"cohort", "nominal_capacity_ah", "labels"})
            feed.pack_record(Pack(pack_id=PACK_ID, **facts))
        if not (self.late_gateway and hour in OUTAGE_HOURS):
            send(samples_in(hour), with_health=hour not in OUTAGE_HOURS)
        if self.late_gateway and hour == OUTAGE_HOURS.stop:
            for buffered_hour in OUTAGE_HOURS:
                send(samples_in(buffered_hour), with_health=False)
        if hour == HOURS - 1:
            send(Samples.of([cell.start_s + (hour + 25) * HOUR_S], [0], [1.0]), with_health=False)

    def spring(self, worker, step, number=signal.SIGKILL):
        """Stream on until the worker reaches the step and signals itself."""
        trap = Path(worker.env["TRAP_FILE"])
        trap.write_text(f"{step} {number.name}")

        def sprung():
            if trap.exists():
                self.send(2)
                time.sleep(0.25)
            return not trap.exists()

        wait_until(sprung, f"the step: {step}")
        if number == signal.SIGKILL:
            assert worker.process.wait(10) == -signal.SIGKILL
            self.restart(worker)

    def restart(self, worker):
        assert worker.stop(signal.SIGKILL) == -signal.SIGKILL, f"it had stopped by itself: {worker.output()[-3000:]}"
        self.kills += 1
        worker.start()

    def outcome(self):
        """Send the rest, wait for it, check the alerts, and gather the results."""
        self.send()
        self.wait_ingested()
        wait_until(self._packs_are_current, "the packs' forecasts")
        self.wait_published()
        for worker in self.ingestors + self.forecasters:
            assert worker.running or worker.process.returncode == 0, worker.output()[-3000:]
            assert "Traceback" not in worker.output(), worker.output()[-3000:]
        histories = {cell_id: self.store.history(cell_id) for cell_id in self.cell_ids}
        last_forecasts = self.compacted(self.topics.forecasts)
        own_pack_ids = {history.cell.pack_id or cell_id for cell_id, history in histories.items()}
        letters = (DeadLetter.read(message) for _, message in self.bus.read(self.topics.dead_letters, {}))
        return Outcome(
            {cell_id: history.windows for cell_id, history in histories.items()},
            {cell_id: history.readings.tolist() for cell_id, history in histories.items()},
            {cell_id: last_forecasts[cell_id] for cell_id in histories},
            {pack_id: pack for pack_id, pack in self.compacted(self.topics.packs).items() if pack_id in own_pack_ids},
            self._check_alerts(last_forecasts),
            {letter.value for letter in letters if letter.key == b"poison"},
        )

    def compacted(self, topic):
        """The last message of each key, as compaction would leave the topic."""
        last = {message.key.decode(): message.value for _, message in self.bus.read(topic, {})}
        return {key: json.loads(value) for key, value in last.items() if value is not None}

    def _packs_are_current(self):
        self.wait_published()
        with self.store.database.reading() as connection:
            return not packs.count_due(connection)

    def _check_alerts(self, last_forecasts):
        """Every stored transition is on the topic, always with one content, and no two ids tell of the same one."""
        published = {}
        for alert in self.messages(self.topics.alerts):
            assert published.setdefault(alert["alert_id"], alert) == alert
        with self.store.database.reading() as connection:
            of_cells = connection.execute(select(schema.alerts).order_by(schema.alerts.c.transition)).all()
            of_packs = connection.execute(select(schema.pack_alerts).order_by(schema.pack_alerts.c.number)).all()
        numbered = [(f"{row.cell_id}:", row.transition) for row in of_cells]
        numbered += [(f"{row.pack_id}:p", row.number) for row in of_packs]
        assert set(published) == {f"{series}{number}" for series, number in numbered}
        states, counts = {}, {}
        for series, number in numbered:
            alert = published[f"{series}{number}"]
            whose = alert["pack_id"] or alert["cell_id"]
            assert alert["previous_state"] == states.get(whose, "healthy")
            assert (alert["previous_state"] != alert["state"]) == (alert["change"] == "state")
            assert number == counts.get(series, 0) + 1
            states[whose], counts[series] = alert["state"], number
        due = self._states_due(last_forecasts)
        for history in self.store.histories():
            if (cell := history.cell).cell_id in due:
                state = states.get(cell.pack_id or cell.cell_id, "healthy")
                assert SEVERITY.index(state) >= SEVERITY.index(due[cell.cell_id]), "an alert was lost"
        return due

    def _states_due(self, last_forecasts):
        """The state that each cell's last forecast calls for by itself."""
        pack_ids = {history.cell.cell_id: history.cell.pack_id for history in self.store.histories()}
        last = {cell_id: Forecast.model_validate(last_forecasts[cell_id]) for cell_id in self.cell_ids}
        due = {}
        for cell_id, forecast in last.items():
            mates = [one for one in last.values() if pack_ids[one.cell_id] == pack_ids[cell_id]]
            rules = {"in_pack": pack_ids[cell_id] is not None, "pack_in_doubt": is_in_doubt(mates)}
            due[cell_id] = advance(AlertMemory(), forecast, **rules).state
        return due
