"""Corrections and pruning while the stream runs and workers are killed must end as they do on an idle system."""

import random
from contextlib import closing
from types import SimpleNamespace

import pytest

from kneecast.spans import Span
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.corrections import facts, identities, readings, replacing
from kneecast_services.corrections.following import follow
from kneecast_services.retention import prune
from kneecast_services.settings import Retention
from tests.faults.harness import HOUR_S, PACK_ID, Run
from tests.support.servers import Kafka, Postgres, Redis

RETENTION = Retention(keep_windows_days=7, keep_forecasts_days=7)
FIRST_HOUR, HOURS_BETWEEN = 300, 40


class CorrectedRun(Run):
    def correct(self, *, under_load):
        """Under load, each correction meets a backlog, and is followed by a kill."""
        names, chance = [cell.cell.cell_id for cell in self.cells], random.Random(0)
        swap_s = str(self.cells[1].start_s + 290 * HOUR_S)
        self.send(FIRST_HOUR)
        self.wait_ingested()
        wrong_s = str(self.store.history(names[4]).readings["time_s"][3])
        for correction, *arguments in (
            (replacing.replace, names[0], swap_s, "old"),
            (replacing.replace, PACK_ID, swap_s, "old-pack"),
            (identities.rename, names[2], "renamed"),
            (identities.delete, names[3]),
            (readings.remove, names[4], wrong_s),
            (facts.set_facts, names[5], {"nominal_capacity_ah": self.cells[5].cell.nominal_capacity_ah * 0.98}),
            (identities.rename, PACK_ID, "van"),
        ):
            self.send(HOURS_BETWEEN)
            if not under_load:
                self.wait_ingested()
            change = correction(self.store, *arguments)
            prune(self.store, RETENTION)
            if under_load:
                self.restart(chance.choice(self.workers).wait_ready())
            list(follow(self.settings, self.store, self.bus, change))
        self.send()
        self.wait_ingested()
        prune(self.store, RETENTION)
        self.cell_ids = self.store.cell_ids()
        assert {"old", "old-pack-01", "renamed", "van-01"} <= set(self.cell_ids)
        assert not {names[2], names[3], "pack-01"} & set(self.cell_ids)
        return self.outcome()

    def _check_alerts(self, last_forecasts):
        """A rename breaks the chain of a cell's alerts. No id may be used twice, and none left open for a former id."""
        published, states = {}, {}
        for alert in self.messages(self.topics.alerts):
            assert published.setdefault(alert["alert_id"], alert) == alert
        for alert in published.values():
            states[alert["pack_id"] or alert["cell_id"]] = alert["state"]
        present = {history.cell.pack_id or history.cell.cell_id for history in self.store.histories()}
        assert {whose for whose, state in states.items() if state != "healthy"} <= present
        assert set(last_forecasts) == set(self.cell_ids)
        return self._states_due(last_forecasts)


@pytest.mark.long
def test_corrections_and_pruning_under_load_with_kills(tmp_path_factory):
    outcomes = []
    with Redis() as redis, Postgres() as postgres, Kafka() as kafka:
        servers = SimpleNamespace(kafka=kafka, redis=redis, postgres=postgres)
        for under_load in (False, True):
            with CorrectedRun(tmp_path_factory.mktemp("corrected"), servers) as run:
                run.wait_balanced()
                outcomes.append(run.correct(under_load=under_load))
                deleted = run.cells[3].cell.cell_id
                keys = redis_fields(run)
                assert run.cells[4].cell.cell_id in keys
                assert deleted not in keys
                assert deleted not in run.compacted(run.topics.cells)
    undisturbed, disturbed = outcomes
    assert {"van", "old-pack"} <= set(undisturbed.packs)
    assert any(isinstance(window, Span) for window in undisturbed.windows["renamed"])
    assert disturbed.differences(undisturbed) == []


def redis_fields(run):
    store_id = StoreCheckpoints(run.store.database).store_id()
    with closing(RedisCheckpoints(run.settings.redis, store_id)) as checkpoints:
        saved = [checkpoints.load(partition) for partition in run.bus.end_offsets(run.topics.telemetry)]
    return {cell_id for checkpoint in saved if checkpoint for cell_id in checkpoint.states}
