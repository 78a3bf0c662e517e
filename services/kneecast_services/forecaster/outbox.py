"""Feeds the forecasts, packs and alerts topics from the outbox, at least once and in order for each cell and pack."""

from kneecast.errors import Unavailable
from kneecast_services.bus import Producer
from kneecast_services.settings import Topics
from kneecast_services.store import Store
from kneecast_services.store.forecasting import outbox

MOST_PER_BATCH = 2000


def publish(store: Store, producer: Producer, topics: Topics) -> int:
    """Send the oldest rows, delete them once Kafka has confirmed them, and return their number."""
    with store.database.reading() as connection:
        if outbox.is_empty(connection):
            return 0
    topic_of = {"forecast": topics.forecasts, "pack": topics.packs, "alert": topics.alerts}
    sent: list[outbox.Unsent] = []
    try:
        with store.database.writing() as connection:
            messages = outbox.take_oldest(connection, MOST_PER_BATCH)
            for sequence, kind, key, body in messages:
                value = None if body is None else body.encode()  # a null value deletes the key from a compacted topic
                producer.send(topic_of[kind], key.encode(), value, [("sequence", str(sequence).encode())])
            producer.flush()
            sent = messages
            outbox.remove(connection, sent)
    except Unavailable:
        if sent:
            _send_again(store, sent)
        raise
    return len(sent)


def _send_again(store: Store, sent: list[outbox.Unsent]) -> None:
    """Queue these forecasts again.

    This process may have been frozen and lost the lock, and so sent them after newer ones.
    """
    with store.database.writing() as connection:
        for kind in ("forecast", "pack"):
            outbox.post_latest(connection, kind, sorted({message.key for message in sent if message.kind == kind}))
