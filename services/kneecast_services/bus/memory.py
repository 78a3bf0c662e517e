"""A bus within one process, for the demo. Every topic has one partition, and every group one member."""

import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from kneecast.errors import BadInput
from kneecast_services.bus.interface import Headers, Message, Partition, WholeMessage

_MOST_PER_POLL = 5000


class _Message(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None
    headers: Headers
    timestamp: int


class MemoryBus:
    """Also its own producer: a send is confirmed at once."""

    def __init__(self) -> None:
        self._id = uuid.uuid4().hex
        self._logs: dict[str, list[_Message]] = {}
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
        log.append(_Message(len(log), key, value, list(headers), round(time.time() * 1000)))

    def flush(self) -> None:
        """Nothing is ever queued."""

    def close(self) -> None:
        """The messages stay, for the bus's other users."""

    def consumer(self, topics: Sequence[str], group: str, whole: Sequence[str] = ()) -> "_MemoryConsumer":
        logs = {Partition(topic, 0): self._log(topic) for topic in topics}
        return _MemoryConsumer(logs, self._committed[group], self._id)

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

    def _log(self, topic: str) -> list[_Message]:
        if topic not in self._logs:
            raise BadInput(f"there is no topic {topic}")
        return self._logs[topic]


class _MemoryConsumer:
    def __init__(self, logs: dict[Partition, list[_Message]], committed: dict[Partition, int], bus_id: str) -> None:
        self._logs, self._committed, self._bus_id = logs, committed, bus_id
        self._positions: dict[Partition, int] = {}
        self._assignment: set[Partition] | None = set(logs)

    def poll(self, timeout_s: float) -> Mapping[Partition, Sequence[Message]]:
        polled = {}
        for partition, position in self._positions.items():
            if messages := self._logs[partition][position : position + _MOST_PER_POLL]:
                polled[partition] = messages
                self._positions[partition] += len(messages)
        return polled

    def new_assignment(self) -> set[Partition] | None:
        assignment, self._assignment = self._assignment, None
        return assignment

    def seek(self, partition: Partition, offset: int) -> None:
        self._positions[partition] = offset

    def pause(self, partition: Partition) -> None:
        del self._positions[partition]

    def positions(self) -> Mapping[Partition, int]:
        return self._positions

    def topic_id(self, topic: str) -> str:
        return self._bus_id

    def earliest_offset(self, partition: Partition) -> int:
        return 0

    def end_offset(self, partition: Partition) -> int:
        return len(self._logs[partition])

    def commit(self, offsets: Mapping[Partition, int], signature: str = "") -> None:
        self._committed.update(offsets)

    def close(self) -> None:
        self._positions.clear()
