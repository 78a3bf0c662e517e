"""The consumer of a bus that has no broker, where every topic has one partition and every group one member."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from kneecast_services.bus.interface import Bus, Headers, Message, Partition


class LocalMessage(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None
    headers: Headers
    timestamp: int


class LocalBus(Bus, Protocol):
    def messages_from(self, topic: str, offset: int) -> Sequence[LocalMessage]:
        """As many as suit one poll."""


class LocalConsumer:
    def __init__(self, bus: LocalBus, topics: Sequence[str], group: str) -> None:
        self._bus, self._group, self._topic_ids = bus, group, bus.topic_ids(topics)
        self._assignment: set[Partition] | None = {Partition(topic, 0) for topic in topics}
        self._positions: dict[Partition, int] = {}
        self._committed: Mapping[Partition, int] = {}

    def poll(self, timeout_s: float) -> Mapping[Partition, Sequence[Message]]:
        polled = {}
        for partition, position in self._positions.items():
            if messages := self._bus.messages_from(partition.topic, position):
                polled[partition], self._positions[partition] = messages, messages[-1].offset + 1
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
        return self._topic_ids[topic]

    def earliest_offset(self, partition: Partition) -> int:
        return self._bus.earliest_offsets(partition.topic)[partition]

    def end_offset(self, partition: Partition) -> int:
        return self._bus.end_offsets(partition.topic)[partition]

    def commit(self, offsets: Mapping[Partition, int], signature: str = "") -> None:
        if offsets != self._committed:
            self._bus.commit(self._group, offsets)
            self._committed = offsets

    def close(self) -> None:
        self._positions.clear()
