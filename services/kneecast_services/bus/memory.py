"""A bus within one process, for the demo. Every topic has one partition, and every group one member."""

import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from kneecast.errors import BadInput
from kneecast_services.bus.interface import Headers, Partition, WholeMessage
from kneecast_services.bus.local import LocalConsumer, LocalMessage

_MOST_PER_POLL = 5000


class MemoryBus:
    """Also its own producer: a send is confirmed at once."""

    def __init__(self) -> None:
        self._id = uuid.uuid4().hex
        self._logs: dict[str, list[LocalMessage]] = {}
        self._committed: defaultdict[str, dict[Partition, int]] = defaultdict(dict)

    def ensure_topics(self, topics: Sequence[str], partitions: int | None = None) -> None:
        for topic in topics:
            self._logs.setdefault(topic, [])

    def topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        return dict.fromkeys(topics, self._id)

    def largest_message(self, topic: str) -> int:
        return sys.maxsize

    def producer(self) -> "MemoryBus":
        return self

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, headers: Headers = (), partition: int | None = None
    ) -> None:
        log = self._log(topic)
        log.append(LocalMessage(len(log), key, value, list(headers), round(time.time() * 1000)))

    def flush(self) -> None:
        """Nothing is ever queued."""

    def close(self) -> None:
        """The messages stay, for the bus's other users."""

    def consumer(self, topics: Sequence[str], group: str, whole: Sequence[str] = ()) -> LocalConsumer:
        return LocalConsumer(self, topics, group)

    def messages_from(self, topic: str, offset: int) -> list[LocalMessage]:
        return self._log(topic)[offset : offset + _MOST_PER_POLL]

    def earliest_offsets(self, topic: str) -> dict[Partition, int]:
        return {Partition(topic, 0): 0}

    def end_offsets(self, topic: str) -> dict[Partition, int]:
        return {Partition(topic, 0): len(self._log(topic))}

    def committed(self, group: str) -> dict[Partition, int]:
        return dict(self._committed[group])

    def signatures(self, group: str) -> dict[Partition, str]:
        """A group's one member has nobody to tell itself from."""
        return {}

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        self._committed[group].update(offsets)

    def read(self, topic: str, start: Mapping[Partition, int]) -> Iterator[tuple[Partition, WholeMessage]]:
        partition = Partition(topic, 0)
        return ((partition, message) for message in self._log(topic)[start.get(partition, 0) :])

    def _log(self, topic: str) -> list[LocalMessage]:
        if topic not in self._logs:
            raise BadInput(f"there is no topic {topic}")
        return self._logs[topic]
