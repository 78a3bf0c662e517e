import json
from contextlib import ExitStack
from dataclasses import replace

import pytest

from kneecast.messages import Alert
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.cli.app import main
from kneecast_services.corrections.following import follow
from kneecast_services.forecaster import Forecaster, fleet_metrics
from kneecast_services.runtime import metrics
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.support.streams import put_histories


class Depot(ExitStack):
    """A store with a forecaster, seen as its operator and its consumers see it."""

    def __init__(self, location, capsys):
        super().__init__()
        self.location, self.capsys, self.bus, self.settings = str(location), capsys, MemoryBus(), Settings()
        self.store, self._read = self.enter_context(open_store(location, create=True)), 0

    def put(self, histories, pack_id=None):
        if pack_id:
            named = [{"pack_id": pack_id, "cell_id": f"{pack_id}-{one.position:0>2}"} for one in histories]
            histories = [
                replace(one, cell=one.cell.model_copy(update=ids)) for one, ids in zip(histories, named, strict=True)
            ]
        put_histories(self.store, histories)

    def news(self, **clock):
        """Bring all up to date, and give the alerts that have been published since the last call."""
        forecaster = Forecaster(self.settings, self.store, self.bus, **clock)
        while forecaster.step() or forecaster.step():
            pass
        messages = [message for _, message in self.bus.read(self.settings.topics.alerts, {})]
        alerts = [Alert.model_validate_json(message.value) for message in messages]
        assert len({alert.alert_id for alert in alerts}) == len(alerts)
        assert [message.key.decode() for message in messages] == [one.pack_id or one.cell_id for one in alerts]
        new, self._read = alerts[self._read :], len(alerts)
        return new

    def correct(self, correction, *arguments):
        list(follow(self.settings, self.store, self.bus, correction(self.store, *arguments)))

    def tickets(self):
        fleet_metrics.refresh(self.store, self.settings.monitoring, now=0)
        return sorted(
            (one.labels["pack_id"], one.labels["reasons"]) for one in metrics.PACK_TICKET.collect()[0].samples
        )

    def kneecast(self, *arguments, fails=False):
        self.capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([*arguments, "--store", self.location])
        printed = self.capsys.readouterr()
        assert bool(stopped.value.code) == fails, printed
        return printed.err if fails else printed.out

    def listed(self, *fields):
        return [tuple(row[name] for name in fields) for row in json.loads(self.kneecast("alerts", "list", "--json"))]


@pytest.fixture
def depot(store_url, capsys):
    with Depot(store_url, capsys) as opened:
        yield opened


@pytest.fixture
def small_depot(tmp_path, capsys):
    """On SQLite alone."""
    with Depot(tmp_path / "store.db", capsys) as opened:
        yield opened
