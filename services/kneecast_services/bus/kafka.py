"""The bus on Apache Kafka, through kafka-python."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.structs import OffsetAndMetadata

from kneecast.errors import BadInput, Unavailable
from kneecast_services.bus.interface import Headers, Message, Partition, WholeMessage
from kneecast_services.bus.kafka_options import client_options
from kneecast_services.bus.kafka_records import skip_empty_markers, speed_up
from kneecast_services.bus.oauth import ClientCredentials
from kneecast_services.settings import Topics, suggestion

log = logging.getLogger(__name__)

_TIMEOUT_S = 15
_MOST_UNCONFIRMED_BYTES = 16_000_000
_MESSAGE_OVERHEAD_BYTES = 500
_SILENCE_BEFORE_PING_S = 10
_LONGEST_JOIN_WAIT_S = 3
_FRAMING_BYTES = 300
"""More than Kafka's record format adds to a message's key, value and headers."""
_TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)


class _BootstrapFailures(logging.Filter):
    """kafka-python raises a bare timeout for a wrong password or certificate; only its log has the cause."""

    latest = ""

    def filter(self, record: logging.LogRecord) -> bool:
        found = re.fullmatch(r"Bootstrap connection to \S+ failed: (.*) \(backoff .*", record.getMessage())
        # The last try is always cut short, and its timeout must not hide an earlier try's cause.
        if found and not (self.latest and re.search("timed out|Timeout", found[1])):
            hint = " (check the security protocol and SASL authentication)" if "disconnected" in found[1] else ""
            self.latest = found[1] + hint
        return logging.getLogger("kafka").isEnabledFor(record.levelno)


_bootstrap_failures = _BootstrapFailures()
logging.getLogger("kafka.net.manager").addFilter(_bootstrap_failures)
logging.getLogger("kafka.net.manager").setLevel(logging.WARNING)


class KafkaBus:
    def __init__(self, servers: str, options: Mapping[str, Any], topics: Topics) -> None:
        self._servers, self._topics = servers, topics
        self._options = client_options(options)
        self._largest_hoped: dict[str, int] = {}

    def ensure_topics(self, topics: Sequence[str], partitions: int | None = None) -> None:
        with self._admin() as admin:
            for topic in sorted(set(topics) - set(self._describe(admin, topics))):
                layout = {
                    "num_partitions": partitions or self._topics.partitions,
                    "replication_factor": self._topics.replication_factor,
                    "configs": {"cleanup.policy": "compact"} if self._topics.is_compacted(topic) else {},
                }
                [answer] = admin.create_topics({topic: layout}, raise_errors=False)["topics"]
                problem = errors.for_code(answer["error_code"])
                if problem is errors.NoError:
                    log.info("created topic %s", topic)
                elif issubclass(problem, errors.AuthorizationError):
                    raise self._forbidden(f"Create on the topic {topic}, which does not exist yet")
                elif problem is not errors.TopicAlreadyExistsError:  # which means that another service was quicker
                    raise problem(f"the topic {topic} cannot be created: {answer.get('error_message')}")
                admin.wait_for_topics([topic])

    def topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        with self._admin() as admin:
            described = self._describe(admin, topics)
            if missing := set(topics) - set(described):
                raise errors.UnknownTopicOrPartitionError(f"there is no topic {min(missing)}")
            cluster_id = admin._manager.cluster.cluster_id
        return {topic: _topic_id(described[topic].get("topic_id"), cluster_id) for topic in topics}

    def largest_message(self, topic: str) -> int:
        limits = [self._options["max_request_size"]]
        # The user may lack the permission to read the topic's limit. Then only refusals tell, through `note_refusal`.
        with self._admin() as admin, suppress(KeyError, errors.BrokerResponseError, errors.IncompatibleBrokerVersion):
            asked = ConfigResource("TOPIC", topic, {"max.message.bytes": None})
            configs = admin.describe_configs([asked], config_filter="all")["topic"][topic]
            limits.append(int(configs["max.message.bytes"]["value"]))
        if topic in self._largest_hoped:
            limits.append(self._largest_hoped[topic])
        return int(min(limits)) - _FRAMING_BYTES

    def note_refusal(self, topic: str, size: int) -> None:
        """The broker found a message of this size too large, so `largest_message` will try half of it."""
        self._largest_hoped[topic] = size // 2

    def producer(self) -> "_Producer":
        return _Producer(self, self._connect(KafkaProducer))

    def consumer(self, topics: Sequence[str], group: str, whole: Sequence[str] = ()) -> "_Consumer":
        return _Consumer(self, self._connect(KafkaConsumer, group_id=group), topics, group, whole)

    def end_offsets(self, topic: str) -> dict[Partition, int]:
        with self._reader(topic) as reader:
            return {Partition(*key): offset for key, offset in self._ends(reader, topic).items()}

    def earliest_offsets(self, topic: str) -> dict[Partition, int]:
        with self._reader(topic) as reader:
            earliest = reader.beginning_offsets(list(self._ends(reader, topic)))
        return {Partition(*key): offset for key, offset in earliest.items()}

    def offsets_at(self, topic: str, sent_at: float) -> dict[Partition, int]:
        """Of each partition's first message that was sent at or after a Unix time; its end, if there is none."""
        with self._reader(topic) as reader:
            ends = self._ends(reader, topic)
            found = reader.offsets_for_times(dict.fromkeys(ends, round(sent_at * 1000)))
        return {Partition(*key): found[key].offset if found[key] else end for key, end in ends.items()}

    def committed(self, group: str) -> dict[Partition, int]:
        return {Partition(*key): value.offset for key, value in self._group_offsets(group).items()}

    def signatures(self, group: str) -> dict[Partition, str]:
        return {Partition(*key): value.metadata for key, value in self._group_offsets(group).items() if value.metadata}

    def members(self, group: str) -> int:
        """How many consumers the group has now."""
        return len(self._ask_coordinator(group, lambda admin: admin.describe_groups([group])[group])["members"])

    def oldest_unread_at(self, topic: str, offsets: Mapping[Partition, int]) -> float | None:
        """When the oldest message at or after `offsets` was sent, in Unix seconds; None if there is none."""
        sent_at: dict[Any, float] = {}
        with self._reader(topic) as reader:
            ends = self._start_at(reader, topic, offsets)
            deadline = time.monotonic() + _TIMEOUT_S
            while any(key not in sent_at and reader.position(key) < end for key, end in ends.items()):
                for key, messages in reader.poll(200).items():
                    sent_at.setdefault(key, messages[0].timestamp / 1000)
                    reader.pause(key)
                if time.monotonic() > deadline:
                    raise errors.KafkaTimeoutError(f"{topic} cannot be read")
        return min(sent_at.values(), default=None)

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        with self.reaching(group=group), closing(self._connect(KafkaConsumer, group_id=group)) as consumer:
            consumer.commit(_for_commit(offsets), timeout_ms=_TIMEOUT_S * 1000)

    def read(self, topic: str, start: Mapping[Partition, int]) -> Iterator[tuple[Partition, WholeMessage]]:
        with self._reader(topic) as reader:
            ends = self._start_at(reader, topic, start)
            deadline = time.monotonic() + _TIMEOUT_S
            while any(reader.position(key) < end for key, end in ends.items()):
                for key, messages in reader.poll(200).items():
                    yield from ((Partition(*key), message) for message in messages if message.offset < ends[key])
                    deadline = time.monotonic() + _TIMEOUT_S
                if time.monotonic() > deadline:
                    raise errors.KafkaTimeoutError(f"no more of {topic} arrived")

    @contextmanager
    def reaching(self, needs: str = "Read", topics: Sequence[str] = (), group: str = "") -> Iterator[None]:
        """Turn kafka-python's errors into ours. The arguments say what a refusal would be about."""
        try:
            yield
        except errors.KafkaConfigurationError as error:
            raise BadInput(f"kafka_options: {error}") from None
        except errors.TopicAuthorizationFailedError as error:
            named = error.args[0] if error.args and isinstance(error.args[0], set) else topics
            raise self._forbidden(f"{needs} on the topic {', '.join(sorted(named))}") from None
        except errors.GroupAuthorizationFailedError:
            raise self._forbidden(f"Read on the group {group}") from None
        except (errors.KafkaError, OSError) as error:
            # A producer that may write to no topic at all is refused its id. kafka-python keeps only the text of that.
            if needs == "Write" and errors.ClusterAuthorizationFailedError.__name__ in str(error):
                also = "before Kafka 2.8, also IdempotentWrite on the cluster"
                raise self._forbidden(f"Write on the topic {', '.join(topics)} ({also})") from None
            raise Unavailable(f"cannot use Kafka at {self._servers}: {error}") from error

    def _forbidden(self, permission: str) -> Unavailable:
        """Not BadInput: a service should wait, and go on once the permission is granted."""
        return Unavailable(f"cannot use Kafka at {self._servers}: this user lacks the permission {permission}")

    def _describe(self, admin: Any, topics: Sequence[str]) -> dict[str, dict[str, Any]]:
        """The topics that exist. Asking by name tells a hidden topic from a missing one, which a listing does not."""
        existing = {}
        for topic in admin.describe_topics(list(topics)):
            problem = errors.for_code(topic["error_code"])
            if problem is errors.TopicAuthorizationFailedError:
                raise self._forbidden(f"Describe on the topic {topic['name']}, which comes with Read or Write")
            if problem is not errors.UnknownTopicOrPartitionError:
                existing[topic["name"]] = topic
        return existing

    def _ends(self, reader: Any, topic: str) -> dict[Any, int]:
        numbers = reader.partitions_for_topic(topic)
        if not numbers:
            with self._admin() as admin:
                self._describe(admin, [topic])  # raises if the topic is only hidden
            raise BadInput(f"Kafka has no topic {topic}{suggestion(topic, list(reader.topics()))}")
        return dict(reader.end_offsets([TopicPartition(topic, number) for number in sorted(numbers)]))

    def _start_at(self, reader: Any, topic: str, offsets: Mapping[Partition, int]) -> dict[Any, int]:
        """Point the reader at the offsets, or at the earliest still kept, and return the present ends."""
        ends = self._ends(reader, topic)
        reader.assign(list(ends))
        for key, earliest in reader.beginning_offsets(list(ends)).items():
            reader.seek(key, max(earliest, offsets.get(Partition(*key), 0)))
        return ends

    def _connect(self, client: Any, **own: Any) -> Any:
        if isinstance(tokens := self._options.get("sasl_oauth_token_provider"), ClientCredentials):
            tokens.token()  # here its failure can be told in full, which it cannot on the network thread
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

    def _group_offsets(self, group: str) -> Any:
        return self._ask_coordinator(group, lambda admin: admin.list_group_offsets(group)[group])

    def _ask_coordinator(self, group: str, question: Callable[[Any], Any]) -> Any:
        deadline = time.monotonic() + _TIMEOUT_S
        with self._admin() as admin, self.reaching(group=group):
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
    def _reader(self, topic: str) -> Iterator[Any]:
        with self.reaching("Read", [topic]), closing(self._connect(KafkaConsumer, group_id=None)) as reader:
            skip_empty_markers(reader)
            yield reader


class _Producer:
    def __init__(self, bus: KafkaBus, client: Any) -> None:
        self._bus, self._client = bus, client
        self._unconfirmed: list[tuple[Any, str, int]] = []
        """The future, topic and size of each message."""
        self._unconfirmed_bytes = 0

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, headers: Headers = (), partition: int | None = None
    ) -> None:
        size = len(value or b"")
        with self._bus.reaching("Write", [topic]):
            self._unconfirmed.append((self._client.send(topic, value, key, list(headers), partition), topic, size))
        self._unconfirmed_bytes += size + _MESSAGE_OVERHEAD_BYTES
        if self._unconfirmed_bytes > _MOST_UNCONFIRMED_BYTES:  # kafka-python 3 does not bound its buffer
            self.flush()

    def flush(self) -> None:
        # kafka-python raises UnknownError if it had to split a batch that was too large. The halves are awaited below.
        with self._bus.reaching(), suppress(errors.UnknownError):
            self._client.flush(_TIMEOUT_S)
        for sent, topic, size in self._unconfirmed:  # flush() returns normally even if a send failed
            if not sent.succeeded():
                self._wait_for(sent, topic, size)
        self._unconfirmed, self._unconfirmed_bytes = [], 0

    def _wait_for(self, sent: Any, topic: str, size: int) -> None:
        with self._bus.reaching("Write", [topic]):
            try:
                sent.get(_TIMEOUT_S)
            except _TOO_LARGE as error:
                self._bus.note_refusal(topic, size)
                raise type(error)(f"a message of {size:,} bytes is past max.message.bytes of {topic}") from None

    def close(self) -> None:
        try:
            self._client.close(timeout=0 if self._unconfirmed else 2)
        except errors.KafkaError:
            # kafka-python stays open if it cannot flush. Its thread would deliver these messages after newer ones.
            self._client._sender.force_close()
            self._client._closed = True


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
    def __init__(self, bus: KafkaBus, client: Any, topics: Sequence[str], group: str, whole: Sequence[str]) -> None:
        self._bus, self._client, self._topics, self._group = bus, client, topics, group
        self._positions: dict[Partition, int] = {}
        self._listener, self._assignments_taken = _Listener(), 0
        self._heard_at = time.monotonic()
        speed_up(client, whole)
        client.subscribe(list(topics), listener=self._listener)

    def poll(self, timeout_s: float) -> Mapping[Partition, Sequence[Message]]:
        with self._bus.reaching("Read", self._topics, self._group):
            polled = self._client.poll(timeout_s * 1000)
            # The public `position` may block, so this looks where that would.
            states = dict(self._client._subscription.assignment)
            positions = {Partition(*key): at.offset for key, state in states.items() if (at := state.position)}
            self._finish_rebalance()
            if polled:
                self._heard_at = time.monotonic()
            elif time.monotonic() > self._heard_at + _SILENCE_BEFORE_PING_S:
                self._ping()
        rebalancing = self._listener.rebalancing  # read first: the listener counts an assignment before clearing this
        reassigned = self._listener.assignments != self._assignments_taken
        self._positions = {} if rebalancing or reassigned else positions
        if reassigned:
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
            self._client.resume(TopicPartition(*partition))

    def pause(self, partition: Partition) -> None:
        with self._bus.reaching(), suppress(ValueError, KeyError):
            self._client.pause(TopicPartition(*partition))

    def positions(self) -> Mapping[Partition, int]:
        return self._positions

    def topic_id(self, topic: str) -> str | None:
        topic_id = self._client._cluster.topic_id(topic)
        return str(topic_id) if topic_id else None

    def earliest_offset(self, partition: Partition) -> int:
        key = TopicPartition(*partition)
        with self._bus.reaching():
            return int(self._client.beginning_offsets([key])[key])

    def end_offset(self, partition: Partition) -> int | None:
        with suppress(errors.IllegalStateError, KeyError):
            end: int | None = self._client.highwater(TopicPartition(*partition))
            return end
        return None

    def commit(self, offsets: Mapping[Partition, int], signature: str = "") -> None:
        with suppress(errors.KafkaError):
            self._client.commit_async(_for_commit(offsets, signature))

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._client.close(autocommit=False, timeout_ms=2000)


def _topic_id(topic_id: Any, cluster_id: str | None) -> str:
    """Brokers before Kafka 2.8, and some that only speak its protocol, give topics no id. The cluster's has to do."""
    return str(topic_id) if topic_id else f"in cluster {cluster_id}"


def _for_commit(offsets: Mapping[Partition, int], signature: str = "") -> dict[Any, Any]:
    return {TopicPartition(*key): OffsetAndMetadata(offset, signature, -1) for key, offset in offsets.items()}
