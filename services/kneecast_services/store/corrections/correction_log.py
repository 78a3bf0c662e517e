"""The log of corrections."""

import time
from typing import Any, NamedTuple

from sqlalchemy import Connection, func, select

from kneecast_services.store.schema import corrections

_CHANGES_OF_IDS = ("replace", "undo replace", "swap", "undo swap", "rename", "delete", "reuse")


class Logged(NamedTuple):
    number: int
    made_at: float
    action: str
    subject: str
    detail: dict[str, Any]


def add_entry(connection: Connection, action: str, subject: str, detail: dict[str, Any]) -> None:
    row = {"made_at": time.time(), "action": action, "subject": subject, "detail": {"version": 1, **detail}}
    connection.execute(corrections.insert(), row)


def read_entries(connection: Connection, subject: str | None = None) -> list[Logged]:
    """The corrections that named this id, or all. The oldest is first."""
    entries = (Logged(*row) for row in connection.execute(select(corrections).order_by(corrections.c.number)))
    return [each for each in entries if subject in (None, each.subject, *each.detail.get("also_names", ()))]


def latest_change_of_ids(connection: Connection) -> int:
    """The number of the latest correction that changed a route, or 0."""
    query = select(func.max(corrections.c.number)).where(corrections.c.action.in_(_CHANGES_OF_IDS))
    return connection.scalar(query) or 0
