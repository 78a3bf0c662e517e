"""Feeds the forecasts and alerts topics from the outbox, at least once and in order for each cell."""

from sqlalchemy import select

from kneecast.errors import Unavailable
from kneecast_services.bus import Producer
from kneecast_services.settings import Topics
from kneecast_services.store import Store
from kneecast_services.store.schema import identity, outbox

MOST_PER_BATCH = 2000


def publish(store: Store, producer: Producer, topics: Topics) -> int:
    """Send the oldest rows, delete them once Kafka has confirmed them, and return their number."""
    with store.database.reading() as connection:
        if connection.scalar(select(outbox.c.id).limit(1)) is None:
            return 0
    topic_of = {"forecast": topics.forecasts, "alert": topics.alerts}
    sent: set[str] = set()
    try:
        with store.database.writing() as connection:
            # One publisher at a time, or a cell's older forecast could follow its newer one onto the topic.
            if connection.scalar(select(identity.c.store_id).with_for_update(skip_locked=True)) is None:
                return 0
            rows = connection.execute(
                select(outbox).order_by(outbox.c.id).limit(MOST_PER_BATCH).with_for_update()
            ).all()
            for row in rows:
                headers = [("sequence", str(row.id).encode())]
                producer.send(topic_of[row.kind], row.cell_id.encode(), row.body.encode(), headers)
            producer.flush()
            sent = {row.cell_id for row in rows}
            connection.execute(outbox.delete().where(outbox.c.id.in_([row.id for row in rows])))
    except Unavailable:
        if sent:
            # We may have been frozen and lost the lock, so that these went out after newer forecasts.
            with store.writer() as writer:
                writer.forecast_again(sent)
        raise
    return len(rows)
