"""One connection to a source's broker, through paho-mqtt."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, Full, Queue
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from kneecast.errors import Unavailable
from kneecast_services.bus.envelope import ARRIVAL, TOPIC
from kneecast_services.bus.interface import Headers
from kneecast_services.settings import Input

_TIMEOUT_S = 10
_PING_S = 30
_MOST_UNACKNOWLEDGED = 5000
_MOST_WAITING = 50_000
"""Past this many messages in memory nothing more is read, and the broker holds the rest."""
_OURS = "kneecast."


class Received(NamedTuple):
    """A message as the bus has it, and what the broker knows it by."""

    value: bytes
    headers: Headers
    timestamp: int
    packet_id: int
    qos: int
    is_stale: bool
    """It is of a topic that is no longer wanted, or was retained, and so may be of any age. A record still holds."""
    key: None = None
    offset: int = 0


class Subscription:
    """It does not connect again by itself: a packet's id must never be acknowledged on a later connection."""

    def __init__(self, source: Input, session: str | None) -> None:
        """Blocks until it is subscribed. Without a `session`, the broker keeps nothing. Raises Unavailable."""
        assert source.mqtt is not None
        self._source, self._broker = source, (broker := source.mqtt)
        # An onlooker must not take its share of a shared subscription's messages from the reader.
        self._filters = source.filters if session else tuple(map(_unshared, source.filters))
        self._waiting: Queue[Received] = Queue(_MOST_WAITING)
        self._answered, self._closing = threading.Event(), threading.Event()
        self._problem, self._wake_at = "", 0.0

        is_5, session_s = broker.version == "5", source.session_s if session else 0
        # Version 3.1.1 cannot limit how long a session lasts. So it has none where old messages would be misdated.
        lasts = session_s > 0 and (is_5 or broker.session_s is not None or not source.mapping.is_dated_by_arrival)
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            session or f"kneecast-{time.time_ns() % 10**12}",
            clean_session=None if is_5 else not lasts,
            protocol=paho.MQTTv5 if is_5 else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_disconnect = self._on_message, self._on_disconnect
        address = urlsplit(broker.url)
        if is_secure := address.scheme == "mqtts":
            client.tls_set_context(broker.tls_context())
        if broker.username is not None:
            client.username_pw_set(broker.username, broker.password.get_secret_value() if broker.password else None)
        terms = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        terms.SessionExpiryInterval, terms.ReceiveMaximum = session_s, _MOST_UNACKNOWLEDGED
        options: dict[str, Any] = {"clean_start": not lasts, "properties": terms} if is_5 else {}
        try:
            client.connect(address.hostname or "", address.port or (8883 if is_secure else 1883), _PING_S, **options)
        except (OSError, UnicodeError) as error:
            raise self._away(str(error)) from None
        client.loop_start()
        if not self._answered.wait(_TIMEOUT_S) or self._problem:
            problem = self._problem or f"no answer came for {_TIMEOUT_S} s"
            self.close()
            raise self._away(problem)

    def take(self, timeout_s: float) -> list[Received]:
        """The messages that have come, waiting so long for the first. Raises Unavailable once there can be no more."""
        problem, messages = self._problem, []
        if time.monotonic() >= self._wake_at:
            self._wake_at = time.monotonic() + self._broker.wake_interval_s
            for topic in self._broker.wake_topics:
                self._client.publish(topic)
        with suppress(Empty):
            messages.append(self._waiting.get(timeout=timeout_s))
            while len(messages) < _MOST_UNACKNOWLEDGED:
                messages.append(self._waiting.get_nowait())
        if problem and not messages:
            raise self._away(problem)
        return messages

    def acknowledge(self, messages: Sequence[Received]) -> None:
        """Let the broker forget these, in the order in which they came."""
        for message in messages:
            self._client.ack(message.packet_id, message.qos)

    def close(self) -> None:
        self._closing.set()
        self._client.disconnect()
        self._client.loop_stop()
        # These would keep the client's sockets open until the garbage collector finds the cycle.
        client = self._client
        client.on_connect = client.on_subscribe = client.on_message = client.on_disconnect = None

    def _away(self, cause: str) -> Unavailable:
        return Unavailable(f"cannot use the MQTT broker at {self._broker.url}: {cause}")

    # The rest runs on paho-mqtt's thread, which goes on reading and dating messages while the bus is slow.

    def _on_connect(self, client: paho.Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            advice = '; try version = "3.1.1"' if "version" in str(reason) else ""
            self._fail(f"it refused the connection: {reason}{advice}")
        else:
            client.subscribe([(each, 1) for each in self._filters])

    def _on_subscribe(self, _client: Any, _data: Any, _packet_id: int, reasons: Any, _properties: Any) -> None:
        for topic, reason in zip(self._filters, reasons, strict=False):
            if reason.is_failure:
                self._fail(f"it refused the topic {topic}: {reason}")
        self._answered.set()

    def _on_disconnect(self, _client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        was_subscribed = self._answered.is_set()
        advice = "is another reader using this client_id?" if was_subscribed else "check the port, TLS and version"
        self._fail(f"the connection ended ({reason}; {advice})")

    def _on_message(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        now = time.time()
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        own = [(name, text) for name, text in getattr(message.properties, "UserProperty", ()) if _OURS not in name]
        headers = [(name, text.encode()) for name, text in [*own, (TOPIC, topic), (ARRIVAL, f"{now:.6f}")]]
        # A lasting session also keeps the filters of earlier settings.
        is_wanted = any(paho.topic_matches_sub(_unshared(each), topic) for each in self._filters)
        is_stale = not is_wanted or (message.retain and self._source.kind != "cells")
        received = Received(bytes(message.payload), headers, round(now * 1000), message.mid, message.qos, is_stale)
        while not self._closing.is_set():
            with suppress(Full):
                return self._waiting.put(received, timeout=0.2)
        return None

    def _fail(self, problem: str) -> None:
        self._problem = self._problem or problem
        self._answered.set()


def _unshared(topic_filter: str) -> str:
    """
    >>> _unshared("$share/readers/site/#")
    'site/#'
    """
    return topic_filter.split("/", 2)[-1] if topic_filter.startswith("$share/") else topic_filter
