"""What the services need of a bus. Any call may raise Unavailable; the object must then be closed and made anew."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

Headers = Sequence[tuple[str, bytes]]


class Partition(NamedTuple):
    topic: str
    number: int


class Message(Protocol):
    @property
    def offset(self) -> int: ...
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...


class WholeMessage(Message, Protocol):
    @property
    def headers(self) -> Headers: ...
    @property
    def timestamp(self) -> int:
        """When it was sent, in Unix milliseconds."""


class Producer(Protocol):
    def send(
        self, topic: str, key: bytes | None, value: bytes | None, headers: Headers = (), partition: int | None = None
    ) -> None:
        """Queue a message. Blocks while many are unconfirmed, so memory stays bounded."""

    def flush(self) -> None:
        """Block until every queued message is confirmed."""

    def close(self) -> None:
        """Disconnect, without waiting for messages that were not flushed."""


class Consumer(Protocol):
    """A member of a consumer group. It keeps no position of its own across assignments."""

    def poll(self, timeout_s: float) -> Mapping[Partition, Sequence[Message]]:
        """The next messages. Gives none while a `new_assignment` waits to be taken."""

    def new_assignment(self) -> set[Partition] | None:
        """All assigned partitions, if the group has rebalanced since the last call. `seek` in each of them."""

    def seek(self, partition: Partition, offset: int) -> None: ...

    def pause(self, partition: Partition) -> None:
        """Give no more of its messages until the next `seek`."""

    def positions(self) -> Mapping[Partition, int]:
        """Where the last poll left off in each partition, as far as is known; does not block.

        That can be past the last message given: transaction markers and aborted messages take up offsets too.
        """

    def topic_id(self, topic: str) -> str | None:
        """The topic's id, as last heard; does not block. See `Bus.topic_ids`."""

    def earliest_offset(self, partition: Partition) -> int: ...

    def end_offset(self, partition: Partition) -> int | None:
        """The end of the partition, as of the last fetch. It does not block."""

    def commit(self, offsets: Mapping[Partition, int], signature: str = "") -> None:
        """Tell lag tools where we are, and `Bus.signatures` who we are. Neither blocks nor reports failure."""

    def close(self) -> None: ...


class Bus(Protocol):
    def ensure_topics(self, topics: Sequence[str], partitions: int | None = None) -> None:
        """Create those of these topics that are missing, by default with as many partitions as the settings say."""

    def topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        """For each topic, a text that changes if it is deleted and made again, or is on another cluster."""

    def largest_message(self, topic: str) -> int:
        """How many bytes a message to this topic may have, with its key and headers, as far as can be known."""

    def producer(self) -> Producer: ...

    def consumer(self, topics: Sequence[str], group: str, whole: Sequence[str] = ()) -> Consumer:
        """Only the topics in `whole` are sure to give a `WholeMessage`."""

    def earliest_offsets(self, topic: str) -> dict[Partition, int]: ...

    def end_offsets(self, topic: str) -> dict[Partition, int]:
        """The end of each of the topic's partitions. Raises BadInput if there is no such topic."""

    def committed(self, group: str) -> dict[Partition, int]: ...

    def signatures(self, group: str) -> dict[Partition, str]:
        """The signature that came with each of the group's committed offsets, where there was one."""

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        """Set the offsets of a group that has no members."""

    def read(self, topic: str, start: Mapping[Partition, int]) -> Iterator[tuple[Partition, WholeMessage]]:
        """The messages from `start` (or the earliest kept) to the present end, outside any group."""
