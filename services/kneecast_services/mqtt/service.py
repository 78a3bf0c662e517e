"""Copies one MQTT source's messages, as they are, into a topic of the bus.

A message is acknowledged only once the bus has it. All go to one partition, so each pack's signals stay together and in
order whatever the mapping says, and a mapping that was wrong can be mended after the fact.
"""

import zlib
from contextlib import ExitStack, closing

from kneecast_services.bus import Bus
from kneecast_services.bus.envelope import ARRIVAL, CUT_FROM, TOPIC
from kneecast_services.mqtt.subscription import Received, Subscription
from kneecast_services.runtime import metrics
from kneecast_services.settings import Input

_POLL_S = 0.2
_KEPT_OF_LARGE_BYTES = 1000


class MqttReader:
    def __init__(self, source: Input, bus: Bus) -> None:
        """Blocks to connect. The bus comes first, so that while it is away the broker keeps the messages."""
        assert source.mqtt is not None
        self._source = source
        bus.ensure_topics([source.topic], partitions=1)
        self._largest_bytes = bus.largest_message(source.topic)
        # Two sites that read one broker must not share a session, and the topic's id tells them apart.
        site = zlib.crc32(bus.topic_ids([source.topic])[source.topic].encode())
        session = source.mqtt.client_id or f"kneecast-{source.name}-{site:08x}"
        with ExitStack() as connections:
            self._producer = connections.enter_context(closing(bus.producer()))
            self._subscription = connections.enter_context(closing(Subscription(source, session)))
            self._connections = connections.pop_all()

    def step(self) -> bool:
        """Raises Unavailable. What was not acknowledged by then, the broker sends again."""
        messages = self._subscription.take(_POLL_S)
        self._copy(messages)
        self._subscription.acknowledge(messages)
        return bool(messages)

    def finish(self) -> None:
        """Messages at QoS 0 do not come again, so those in hand are copied too."""
        self.step()

    def close(self) -> None:
        self._connections.close()

    def _copy(self, messages: list[Received]) -> None:
        wanted = [message for message in messages if not message.is_stale]
        for message in wanted:
            value, headers = message.value, message.headers
            if (size := len(value) + sum(len(name) + len(text) + 10 for name, text in headers)) > self._largest_bytes:
                # The bus would refuse it for ever. Its start goes instead, and the ingestor makes that a dead letter.
                ours = [(name, text[:_KEPT_OF_LARGE_BYTES]) for name, text in headers if name in (TOPIC, ARRIVAL)]
                value, headers = value[:_KEPT_OF_LARGE_BYTES], [*ours, (CUT_FROM, str(size).encode())]
            self._producer.send(self._source.topic, None, value, headers, partition=0)
        self._producer.flush()
        metrics.MQTT_MESSAGES.labels(self._source.name).inc(len(wanted))
