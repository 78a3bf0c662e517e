"""What follows a correction at once: new forecasts and alerts, and the topics and checkpoints brought into line.

The store already knows what is due, so running services finish whatever is cut short here, but for the clearing of a
deleted id from the cells topic and from Redis. Deleting it again does that.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing

from kneecast.errors import Unavailable
from kneecast.readers.notes import counted
from kneecast_services.bus import Bus
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.corrections.changes import Change
from kneecast_services.corrections.identities import checkpoint_keys
from kneecast_services.forecaster import Forecaster, outbox
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.store.alerts import alert_states
from kneecast_services.store.progress import partitions


def follow(settings: Settings, store: Store, bus: Bus | None, change: Change) -> Iterator[str]:
    """Do all that follows from a correction, and give a sentence for each thing done. Raises Unavailable."""
    try:
        Forecaster(settings, store).forecast_now(list(change.states_before))
        yield from _changes_of_state(store, change)
        if change.deleted_ids:
            yield from _clear(settings, store, bus, change.deleted_ids)
        if bus and (change.states_before or change.deleted_ids):
            _publish(settings, store, bus)
    except Unavailable as error:
        rest = "run this command again to finish" if change.deleted_ids else "a running forecaster will do the rest"
        raise Unavailable(f"the correction is stored, and {rest}: {error}") from error


def _changes_of_state(store: Store, change: Change) -> Iterator[str]:
    with store.database.reading() as connection:
        states = alert_states.read_states(connection, change.states_before)
    changed = defaultdict(list)
    for cell_id, state in sorted(states.items()):
        if state != change.states_before[cell_id]:
            changed[change.states_before[cell_id], state].append(cell_id)
    if states:
        yield f"Forecast {counted(len(states), 'cell')} again." + ("" if changed else " No alert changed.")
    for (before, state), cell_ids in changed.items():
        whose = cell_ids[0] if len(cell_ids) == 1 else counted(len(cell_ids), "cell")
        yield f"The alert state of {whose} went from {before} to {state}."


def _clear(settings: Settings, store: Store, bus: Bus | None, sent_ids: list[str]) -> Iterator[str]:
    with store.database.reading() as connection:
        store_id, streamed = partitions.store_id(connection), list(partitions.epochs(connection))
    if settings.redis:
        with closing(RedisCheckpoints(settings.redis, store_id)) as redis:
            redis.forget(streamed, checkpoint_keys(sent_ids))
        yield "Cleared its open windows from Redis."
    if bus:
        topic = settings.topics.cells
        bus.ensure_topics([topic])
        with closing(bus.producer()) as producer:
            # Producers differ in how they choose a key's partition, so every partition gets the tombstone.
            for partition in bus.end_offsets(topic):
                for sent_id in sent_ids:
                    producer.send(topic, sent_id.encode(), None, partition=partition.number)
            producer.flush()
        yield f"Sent tombstones to {topic}."
    elif streamed:
        yield "Its record stays on the cells topic, where it is ignored. To clear it, run this again with --kafka."


def _publish(settings: Settings, store: Store, bus: Bus) -> None:
    topics = settings.topics
    bus.ensure_topics([topics.forecasts, topics.packs, topics.alerts])
    with closing(bus.producer()) as producer:
        while outbox.publish(store, producer, topics) == outbox.MOST_PER_BATCH:
            pass
