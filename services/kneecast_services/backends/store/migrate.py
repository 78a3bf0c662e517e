"""Brings a store's tables up to this release's format."""

import uuid

from sqlalchemy import inspect, text

from kneecast_services.backends.store import schema
from kneecast_services.backends.store.database import Database


def migrate(database: Database) -> None:
    with database.reading() as connection:
        if inspect(connection).has_table("identity"):
            return
    with database.writing(may_idle=True) as connection:
        if not database.is_sqlite:
            connection.execute(text("SELECT pg_advisory_xact_lock(4711)"))
        if not inspect(connection).has_table("identity"):
            schema.metadata.create_all(connection)
            connection.execute(schema.identity.insert().values(store_id=uuid.uuid4().hex))
