"""Brings a store's tables up to this release's format, in one transaction."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from kneecast.errors import BadInput
from kneecast_services.store import schema
from kneecast_services.store.engines.database import Database

FORMAT_VERSION = "0012"
"""The newest file in migrations/versions."""
VERSION_TABLE = "kneecast_version"
"""Not Alembic's default, which another program in the same database may be using."""
_ADVISORY_LOCK = 0x6B6E6565
"""The key of the PostgreSQL lock that lets only one process migrate at a time."""


def migrate(database: Database) -> None:
    with database.reading() as connection:
        if format_of(connection) == FORMAT_VERSION:
            return
    if database.is_read_only:
        raise BadInput(f"{database.name} is read-only and not in this release's format: open a writable copy")
    from alembic import command  # slow to import, and seldom needed
    from alembic.config import Config

    with database.writing(may_idle=True) as connection:
        if not database.is_sqlite:  # services that start together take turns
            connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _ADVISORY_LOCK})
        version = format_of(connection)
        tables = set(inspect(connection).get_table_names())
        # A PostgreSQL database may be shared, as long as no name clashes. A file is one program's.
        if version is None and (tables if database.is_sqlite else tables & set(schema.metadata.tables)):
            raise BadInput(f"{database.name} holds another program's tables; give Kneecast a database of its own")
        if version is not None and version > FORMAT_VERSION:
            raise BadInput(f"{database.name} has format {version}, which needs a newer Kneecast")
        if version is None and not database.is_sqlite:
            _check_encoding(connection, database.name)
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
        command.upgrade(config, FORMAT_VERSION)


def _check_encoding(connection: Connection, name: str) -> None:
    """Ids and labels may hold any character. SQL_ASCII stores whichever bytes it is given, and so serves too."""
    encoding = connection.scalar(text("SHOW server_encoding"))
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise BadInput(f"{name} has the encoding {encoding}; make the database with ENCODING 'UTF8' TEMPLATE template0")


def format_of(connection: Connection) -> str | None:
    """The version of the store's format, or None for a database that Kneecast has never written to."""
    if VERSION_TABLE not in inspect(connection).get_table_names():
        return None
    version: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    return version
