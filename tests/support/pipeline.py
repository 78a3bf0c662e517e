"""The ingestor on the embedded backends, with a clock that the test turns."""

import json
from contextlib import ExitStack, closing

from kneecast.telemetry import WINDOW_S
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.feed import Feed
from kneecast_services.forecaster import Forecaster
from kneecast_services.ingestor import Ingestor
from kneecast_services.ingestor.dead_letters import DeadLetter
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.support.streams import UNIX_WINDOW_EDGE_S

NOW = UNIX_WINDOW_EDGE_S + 10 * WINDOW_S


class Pipeline(ExitStack):
    def __init__(self, folder, mapping=None, store_url=None, others=None, **ingest):
        super().__init__()
        self.settings = Settings(ingest=ingest, mapping=mapping or {}, **(others or {}))
        self.bus, self.now = MemoryBus(), NOW
        self.store = self.enter_context(open_store(store_url or folder / "store.db", create=True))
        self.feed = Feed(self.bus, self.settings)
        self.crash()

    def crash(self):
        self.ingestor = self.enter_context(closing(Ingestor(self.settings, self.store, self.bus, lambda: self.now)))

    def send(self, value, topic="telemetry", key=b"key", headers=()):
        value = value if isinstance(value, bytes | None) else json.dumps(value).encode()
        self.bus.send(self.settings.input_named(topic).topic, key, value, headers)

    def run(self, after_s=0):
        while self.ingestor.step():
            pass
        self.ingestor.commit()
        self.now += after_s
        self.ingestor.commit()

    def dead_letters(self):
        return [DeadLetter.read(message) for _, message in self.bus.read(self.settings.topics.dead_letters, {})]

    def status(self, cell_id):
        Forecaster(self.settings, self.store).forecast_due()
        return self.store.forecasts.get(cell_id).status
