"""The outbox: what has been stored and must still be published.

An alert waits whole, since each must be delivered. A forecast's row is only a note that its cell or pack has news, and
there is one at most; the message is read from its own table when it is sent. So a store with no Kafka keeps no copies.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from sqlalchemy import Connection, select

from kneecast.messages import Alert
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.schema import forecasts, identity, outbox, pack_forecasts

Kind = Literal["forecast", "pack", "alert"]


class Unsent(NamedTuple):
    sequence: int
    kind: Kind
    key: str
    body: str | None
    """None if the cell or pack no longer exists."""


def post_latest(connection: Connection, kind: Literal["forecast", "pack"], keys: Sequence[str]) -> None:
    """Note that these cells or packs have new forecasts. An older note goes, unless it is being sent just now."""
    for some in chunks(keys):
        older = select(outbox.c.id).where(outbox.c.kind == kind, outbox.c.cell_id.in_(some))
        connection.execute(outbox.delete().where(outbox.c.id.in_(older.with_for_update(skip_locked=True))))
        connection.execute(outbox.insert(), [{"kind": kind, "cell_id": key, "body": ""} for key in some])


def post_alerts(connection: Connection, alerts: Sequence[Alert]) -> None:
    if alerts:
        rows = [
            {"kind": "alert", "cell_id": alert.pack_id or alert.cell_id, "body": alert.model_dump_json()}
            for alert in alerts
        ]
        connection.execute(outbox.insert(), rows)


def is_empty(connection: Connection) -> bool:
    return connection.scalar(select(outbox.c.id).limit(1)) is None


def take_oldest(connection: Connection, limit: int) -> list[Unsent]:
    """Lock the oldest rows and give their messages, or none while another transaction is publishing."""
    # One publisher at a time, or a cell's older forecast could follow its newer one onto the topic.
    if connection.scalar(select(identity.c.store_id).with_for_update(skip_locked=True)) is None:
        return []
    rows = connection.execute(select(outbox).order_by(outbox.c.id).limit(limit).with_for_update()).all()
    latest: dict[tuple[str, str], str] = {}
    for kind, key in (("forecast", forecasts.c.cell_id), ("pack", pack_forecasts.c.pack_id)):
        if keys := [row.cell_id for row in rows if row.kind == kind]:
            found = connection.execute(select(key, key.table.c.body).where(key.in_(keys)))
            latest |= {(kind, name): body for name, body in found}
    return [Unsent(row.id, row.kind, row.cell_id, row.body or latest.get((row.kind, row.cell_id))) for row in rows]


def remove(connection: Connection, sent: Sequence[Unsent]) -> None:
    connection.execute(outbox.delete().where(outbox.c.id.in_([message.sequence for message in sent])))
