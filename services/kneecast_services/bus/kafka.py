"""The bus on Apache Kafka, through kafka-python."""

import json
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.structs import OffsetAndMetadata

from kneecast.errors import BadInput, Unavailable
from kneecast_services.bus.interface import Headers, Message, Partition, WholeMessage
from kneecast_services.bus.kafka_records import speed_up
from kneecast_services.settings import Topics, suggestion

log = logging.getLogger(__name__)

_CLIENTS = (KafkaAdminClient, KafkaConsumer, KafkaProducer)
_DEFAULTS = {
    "client_id": "kneecast",
    "bootstrap_timeout_ms": 5000,
    "reconnect_backoff_max_ms": 2000,
    "metadata_max_age_ms": 30_000,  # how soon added partitions are noticed
    "metrics_enabled": False,
    "allow_auto_create_topics": False,
    "max_poll_records": 5000,
    "isolation_level": "read_committed",
    "batch_size": 256 * 1024,
    "linger_ms": 20,
    "max_block_ms": 10_000,
}
_FIXED = {"enable_auto_commit": False, "auto_offset_reset": "earliest"}
"""The checkpoints decide where reading resumes, and after expiry it must go on from the oldest message left."""
_TIMEOUT_S = 15
_MOST_UNCONFIRMED_BYTES = 16_000_000
_MESSAGE_OVERHEAD_BYTES = 500
_SILENCE_BEFORE_PING_S = 10
_LONGEST_JOIN_WAIT_S = 3


class _BootstrapFailures(logging.Filter):
    """kafka-python raises a bare timeout for a wrong password or certificate; only its log has the cause."""

    latest = ""

    def filter(self, record: logging.LogRecord) -> bool:
        found = re.fullmatch(r"Bootstrap connection to \S+ failed: (.*) \(backoff .*", record.getMessage())
        if found and not (self.latest and "timed out" in found[1]):  # the last try is always cut short
            hint = " (check the security protocol and SASL authentication)" if "disconnected" in found[1] else ""
            self.latest = found[1] + hint
        return logging.getLogger("kafka").isEnabledFor(record.levelno)


_bootstrap_failures = _BootstrapFailures()
logging.getLogger("kafka.net.manager").addFilter(_bootstrap_failures)
logging.getLogger("kafka.net.manager").setLevel(logging.WARNING)


class KafkaBus:
    def __init__(self, servers: str, options: Mapping[str, Any], topics: Topics) -> None:
        self._servers, self._topics = servers, topics
        self._options = _DEFAULTS | dict(_typed(name, value) for name, value in options.items()) | _FIXED

    def ensure_topics(self, topics: Sequence[str]) -> None:
        with self._admin() as admin:
            existing = set(admin.list_topics())
            for topic in set(topics) - existing:
                layout = {
                    "num_partitions": self._topics.partitions,
                    "replication_factor": self._topics.replication_factor,
                    "configs": {"cleanup.policy": "compact"} if self._topics.is_compacted(topic) else {},
                }
                with suppress(errors.TopicAlreadyExistsError):  # another service was quicker
                    admin.create_topics({topic: layout})
                    log.info("created topic %s", topic)
                admin.wait_for_topics([topic])

    def producer(self) -> "_Producer":
        return _Producer(self, self._connect(KafkaProducer))

    def consumer(self, topics: Sequence[str], group: str) -> "_Consumer":
        return _Consumer(self, self._connect(KafkaConsumer, group_id=group), topics)

    def end_offsets(self, topic: str) -> dict[Partition, int]:
        with self._reader() as reader:
            return {Partition(*key): offset for key, offset in _ends(reader, topic).items()}

    def committed(self, group: str) -> dict[Partition, int]:
        offsets = self._ask_coordinator(lambda admin: admin.list_group_offsets(group)[group])
        return {Partition(*key): value.offset for key, value in offsets.items()}

    def members(self, group: str) -> int:
        """How many consumers the group has now."""
        return len(self._ask_coordinator(lambda admin: admin.describe_groups([group])[group])["members"])

    def oldest_unread_at(self, topic: str, offsets: Mapping[Partition, int]) -> float | None:
        """When the oldest message at or after `offsets` was sent, in Unix seconds; None if there is none."""
        sent_at: dict[Any, float] = {}
        with self._reader() as reader:
            ends = _start_at(reader, topic, offsets)
            deadline = time.monotonic() + _TIMEOUT_S
            while any(key not in sent_at and reader.position(key) < end for key, end in ends.items()):
                for key, messages in reader.poll(200).items():
                    sent_at.setdefault(key, messages[0].timestamp / 1000)
                    reader.pause(key)
                if time.monotonic() > deadline:
                    raise errors.KafkaTimeoutError(f"{topic} cannot be read")
        return min(sent_at.values(), default=None)

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        with self.reaching(), closing(self._connect(KafkaConsumer, group_id=group)) as consumer:
            consumer.commit(_for_commit(offsets), timeout_ms=_TIMEOUT_S * 1000)

    def read(self, topic: str, start: Mapping[Partition, int]) -> Iterator[tuple[Partition, WholeMessage]]:
        with self._reader() as reader:
            ends = _start_at(reader, topic, start)
            deadline = time.monotonic() + _TIMEOUT_S
            while any(reader.position(key) < end for key, end in ends.items()):
                for key, messages in reader.poll(200).items():
                    yield from ((Partition(*key), message) for message in messages if message.offset < ends[key])
                    deadline = time.monotonic() + _TIMEOUT_S
                if time.monotonic() > deadline:
                    raise errors.KafkaTimeoutError(f"no more of {topic} arrived")

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Turn kafka-python's errors into ours."""
        try:
            yield
        except errors.KafkaConfigurationError as error:
            raise BadInput(f"kafka_options: {error}") from None
        except (errors.KafkaError, OSError) as error:
            raise Unavailable(f"cannot use Kafka at {self._servers}: {error}") from error

    def _connect(self, client: Any, **own: Any) -> Any:
        options = {name: value for name, value in self._options.items() if name in client.DEFAULT_CONFIG}
        options |= own | {"bootstrap_servers": self._servers.replace(" ", "").split(",")}
        with self.reaching(), ExitStack() as unless_connected:
            # A constructor that fails leaves its network thread and sockets behind, at every retry of an outage.
            def network(**config: Any) -> Any:
                return unless_connected.enter_context(closing(client.DEFAULT_CONFIG["kafka_client"](**config)))

            _bootstrap_failures.latest = ""
            try:
                connected = client(**options, kafka_client=network)
            except errors.KafkaTimeoutError as error:
                raise Unavailable(
                    f"cannot use Kafka at {self._servers}: {_bootstrap_failures.latest or error}"
                ) from None
            except (ValueError, TypeError) as error:
                raise BadInput(f"the Kafka address {self._servers} or one of its options is wrong: {error}") from None
            unless_connected.pop_all()
            return connected

    def _ask_coordinator(self, question: Callable[[Any], Any]) -> Any:
        deadline = time.monotonic() + _TIMEOUT_S
        with self._admin() as admin:
            while True:
                try:
                    return question(admin)
                except errors.RetriableError:  # a new cluster makes its group coordinator when first asked
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.2)

    @contextmanager
    def _admin(self) -> Iterator[Any]:
        with self.reaching(), closing(self._connect(KafkaAdminClient)) as admin:
            yield admin

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        with self.reaching(), closing(self._connect(KafkaConsumer, group_id=None)) as reader:
            yield reader


class _Producer:
    def __init__(self, bus: KafkaBus, client: Any) -> None:
        self._bus, self._client = bus, client
        self._unconfirmed: list[Any] = []
        self._unconfirmed_bytes = 0

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, headers: Headers = (), partition: int | None = None
    ) -> None:
        with self._bus.reaching():
            self._unconfirmed.append(self._client.send(topic, value, key, list(headers), partition))
        self._unconfirmed_bytes += len(value or b"") + _MESSAGE_OVERHEAD_BYTES
        if self._unconfirmed_bytes > _MOST_UNCONFIRMED_BYTES:  # kafka-python 3 does not bound its buffer
            self.flush()

    def flush(self) -> None:
        with self._bus.reaching():
            self._client.flush(_TIMEOUT_S)
            for sent in self._unconfirmed:  # flush() returns normally even if a send failed
                sent.get(_TIMEOUT_S)
        self._unconfirmed, self._unconfirmed_bytes = [], 0

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._client.close(timeout=0 if self._unconfirmed else 2)


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    """Runs on kafka-python's network thread, where it may neither block nor raise: it only takes note."""

    assignments = 0
    rebalancing = False

    def on_partitions_revoked(self, revoked: Any) -> None:
        """Nothing need be saved: the next owner replays from the last checkpoint, and its epoch fences us off."""
        self.rebalancing = True

    def on_partitions_assigned(self, assigned: Any) -> None:
        self.assignments += 1
        self.rebalancing = False


class _Consumer:
    def __init__(self, bus: KafkaBus, client: Any, topics: Sequence[str]) -> None:
        self._bus, self._client = bus, client
        self._listener, self._assignments_taken = _Listener(), 0
        self._heard_at = time.monotonic()
        speed_up(client)
        client.subscribe(list(topics), listener=self._listener)

    def poll(self, timeout_s: float) -> Mapping[Partition, Sequence[Message]]:
        with self._bus.reaching():
            polled = self._client.poll(timeout_s * 1000)
            self._finish_rebalance()
            if polled:
                self._heard_at = time.monotonic()
            elif time.monotonic() > self._heard_at + _SILENCE_BEFORE_PING_S:
                self._ping()
        if self._listener.assignments != self._assignments_taken:
            return {}  # fetched from wherever the group had committed
        return {Partition(*key): messages for key, messages in polled.items()}

    def _finish_rebalance(self) -> None:
        """kafka-python 3.0 drops the result of a join that ends between two polls. If new metadata had prompted the
        join, it also forgets to try again, and stays outside the group for good. So keep asking, without pause."""
        deadline = time.monotonic() + _LONGEST_JOIN_WAIT_S
        while self._listener.rebalancing and time.monotonic() < deadline:
            self._client._coordinator.request_rejoin()
            self._client.poll(250)

    def _ping(self) -> None:
        """A poll looks the same whether the topics are quiet or the brokers are gone."""
        if assigned := list(self._client.assignment()):
            self._client.end_offsets(assigned, timeout_ms=5000)
        else:
            self._bus.ensure_topics([])
        self._heard_at = time.monotonic()

    def new_assignment(self) -> set[Partition] | None:
        if self._listener.assignments == self._assignments_taken:
            return None
        self._assignments_taken = self._listener.assignments
        return {Partition(*key) for key in self._client.assignment()}

    def seek(self, partition: Partition, offset: int) -> None:
        # These errors mean that it was assigned elsewhere meanwhile, which the listener has noted.
        with self._bus.reaching(), suppress(ValueError, KeyError):
            self._client.seek(TopicPartition(*partition), offset)

    def earliest_offset(self, partition: Partition) -> int:
        key = TopicPartition(*partition)
        with self._bus.reaching():
            return int(self._client.beginning_offsets([key])[key])

    def end_offset(self, partition: Partition) -> int | None:
        with suppress(errors.IllegalStateError, KeyError):
            end: int | None = self._client.highwater(TopicPartition(*partition))
            return end
        return None

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        with suppress(errors.KafkaError):
            self._client.commit_async(_for_commit(offsets))

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._client.close(autocommit=False, timeout_ms=2000)


def _ends(reader: Any, topic: str) -> dict[Any, int]:
    numbers = reader.partitions_for_topic(topic)
    if not numbers:
        raise BadInput(f"Kafka has no topic {topic}{suggestion(topic, list(reader.topics()))}")
    return dict(reader.end_offsets([TopicPartition(topic, number) for number in sorted(numbers)]))


def _start_at(reader: Any, topic: str, offsets: Mapping[Partition, int]) -> dict[Any, int]:
    """Point the reader at the offsets, or at the earliest still kept, and return the present ends."""
    ends = _ends(reader, topic)
    reader.assign(list(ends))
    for key, earliest in reader.beginning_offsets(list(ends)).items():
        reader.seek(key, max(earliest, offsets.get(Partition(*key), 0)))
    return ends


def _for_commit(offsets: Mapping[Partition, int]) -> dict[Any, Any]:
    return {TopicPartition(*partition): OffsetAndMetadata(offset, "", -1) for partition, offset in offsets.items()}


def _typed(name: str, value: Any) -> tuple[str, Any]:
    """An option under kafka-python's name and of its type: variables bring only text, and Java's names have dots."""
    name = name.replace(".", "_")
    defaults = {option: default for client in _CLIENTS for option, default in client.DEFAULT_CONFIG.items()}
    if name not in defaults:
        raise BadInput(f"kafka-python has no option {name}{suggestion(name, list(defaults))}")
    if name in _FIXED:
        raise BadInput(f"the Kafka option {name} is fixed; see the setting ingest.start_from")
    if name.endswith(("password", "username")):
        return name, str(value)
    if isinstance(value, str) and (isinstance(defaults[name], int | float) or name.endswith("_bytes")):
        with suppress(ValueError):
            return name, json.loads(value.lower())
    return name, value
