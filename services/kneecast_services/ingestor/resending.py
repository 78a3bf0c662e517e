"""Reading the dead-letter topic back, and sending its messages to the ingestors again."""

from collections.abc import Iterator
from contextlib import closing
from functools import cache
from typing import NamedTuple

from kneecast_services.bus import Bus, Partition
from kneecast_services.bus.envelope import ARRIVAL
from kneecast_services.ingestor.dead_letters import DeadLetter
from kneecast_services.settings import Settings


class Waiting(NamedTuple):
    """A dead letter, and its own place in the dead-letter topic."""

    partition: Partition
    offset: int
    letter: DeadLetter


class Resent(NamedTuple):
    sent: int
    skipped: int
    """Those that were truncated, or came from a topic that the ingestors no longer read."""


def waiting(bus: Bus, settings: Settings, reason: str | None = None, everything: bool = False) -> Iterator[Waiting]:
    """The letters with this reason, or with any. Those that were sent again before come only with `everything`."""
    bookmarks: dict[str, dict[Partition, int]] = {}
    for partition, message in bus.read(settings.topics.dead_letters, {}):
        letter = DeadLetter.read(message)
        if letter is None or reason not in (None, letter.reason):
            continue
        if letter.reason not in bookmarks:
            bookmarks[letter.reason] = {} if everything else bus.committed(_bookmark_group(settings, letter.reason))
        if message.offset >= bookmarks[letter.reason].get(partition, 0):
            yield Waiting(partition, message.offset, letter)


def resend(bus: Bus, settings: Settings, reason: str | None = None, everything: bool = False) -> Resent:
    """Send the waiting letters back to where they came from, and remember how far that got for each reason."""
    bookmarks: dict[str, dict[Partition, int]] = {}
    sent = skipped = 0
    topics, partition_count = {each.topic for each in settings.inputs}, cache(lambda topic: len(bus.end_offsets(topic)))
    with closing(bus.producer()) as producer:
        for partition, offset, letter in waiting(bus, settings, reason, everything):
            bookmarks.setdefault(letter.reason, {})[partition] = offset + 1
            if letter.truncated or letter.origin.topic not in topics:
                skipped += 1
                continue
            # To its own partition: the fleet's producer may hash keys otherwise than ours does.
            topic, number = letter.origin
            headers = {ARRIVAL: b"nan"} | dict(letter.headers)  # it did not arrive now
            producer.send(topic, letter.key, letter.value, list(headers.items()), number % partition_count(topic))
            sent += 1
        producer.flush()
    for name, offsets in bookmarks.items():
        bus.commit(_bookmark_group(settings, name), offsets)
    return Resent(sent, skipped)


def _bookmark_group(settings: Settings, reason: str) -> str:
    """The consumer group whose offsets say how far the letters with this reason have been sent again."""
    return f"{settings.ingest.group}.resent.{reason}"
