"""The ingestors' places in their topics, seen from outside: whose they are, and how to move them."""

from collections.abc import Collection
from contextlib import ExitStack, closing
from datetime import datetime
from typing import Literal, NamedTuple

from kneecast.errors import BadInput
from kneecast_services.bus import Bus, Partition
from kneecast_services.bus.kafka import KafkaBus
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.ingestor.partitions.lease import Lease
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.store.progress.bus import StoreBus

_SIGNED = "kneecast store "

Target = Literal["earliest", "latest"] | datetime


class Moved(NamedTuple):
    partition: Partition
    before: int | None
    after: int


def signature(store_id: str) -> str:
    """What an ingestor writes beside the offsets that it commits to its group."""
    return _SIGNED + store_id


def read_into_other_stores(settings: Settings, bus: Bus, store_id: str) -> list[Partition]:
    """The partitions of our topics that a member of our group last read into a store that is not this one."""
    topics = {source.topic for source in settings.inputs}
    return sorted(
        partition
        for partition, signed in bus.signatures(settings.ingest.group).items()
        if partition.topic in topics and signed.startswith(_SIGNED) and signed != signature(store_id)
    )


def explain_shared_group(settings: Settings, foreign: Collection[Partition]) -> str:
    return (
        f"ingestors of another store are in the group {settings.ingest.group} and take {len(foreign)} partitions, "
        "whose cells this store does not get: give each store its own ingest.group"
    )


def reset(settings: Settings, store: Store, bus: KafkaBus | StoreBus, topic: str, to: Target) -> list[Moved]:
    """Make the ingestors read a topic from another place. Open windows are kept.

    `topic` is `telemetry`, `capacity`, `cells` or a source, or the name of its topic. Each partition is taken as a
    worker would take it, so an ingestor that is running is fenced off, and starts again from the new place.
    """
    source = settings.input_named(topic)
    topic = source.topic
    if isinstance(to, datetime):
        targets = bus.offsets_at(topic, max(to.timestamp(), 0))
    else:
        targets = bus.earliest_offsets(topic) if to == "earliest" else bus.end_offsets(topic)
    topic_id = bus.topic_ids([topic])[topic]

    in_store, in_redis = StoreCheckpoints(store.database), None
    moved = []
    with ExitStack() as connections:
        if (redis := settings.checkpoint_redis) and source.kind == "telemetry":
            in_redis = connections.enter_context(closing(RedisCheckpoints(redis, in_store.store_id())))
        elif any(in_store.newer_in_redis(partition) for partition in targets):
            raise BadInput("the latest open windows are in Redis: give its address with --redis, or they would be lost")
        for partition, offset in sorted(targets.items()):
            lease = Lease(partition, in_store, in_redis)
            moved.append(Moved(partition, lease.saved_offset, offset))
            lease.move(topic_id, offset)
    return moved
