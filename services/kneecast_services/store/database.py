"""Connections and transactions that behave alike on SQLite and PostgreSQL."""

import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Table, create_engine, exc, make_url
from sqlalchemy.dialects import postgresql, sqlite

from kneecast.errors import BadInput, Unavailable
from kneecast_services.runtime.secrets import redact

T = TypeVar("T")
_MOST_PARAMETERS = 5000
_SQLITE_WAIT_S = 120


class Database:
    """Every use may raise Unavailable, in which case the transaction was rolled back or its fate is unknown."""

    def __init__(self, location: str, *, create: bool, transaction_timeout_s: float) -> None:
        self.name = redact(location)
        url = _url(location)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        if self.is_sqlite:
            _check_file(Path(url.database or ""), create)
            self._engine = create_engine(url, connect_args={"timeout": _SQLITE_WAIT_S, "isolation_level": None})
        else:
            self._engine = create_engine(url, pool_pre_ping=True, hide_parameters=True)
            self._timeout_ms = round(transaction_timeout_s * 1000)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection that takes no locks; each statement sees what was committed before it."""
        with self._reaching(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self, *, may_idle: bool = False) -> Iterator[Connection]:
        """One transaction. Unless it `may_idle`, PostgreSQL ends it if this process freezes while holding locks."""
        with self._reaching(), self._engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")  # SQLite's one lock stands in for row locks
            elif not may_idle:
                connection.exec_driver_sql(f"SET LOCAL idle_in_transaction_session_timeout = {self._timeout_ms}")
            yield connection

    def let_readers_pass_writers(self) -> None:
        """Put SQLite in WAL mode, which is written into the file: so not before the file is known to be ours."""
        give_up_at = time.monotonic() + _SQLITE_WAIT_S
        while self.is_sqlite:
            with self.reading() as connection:
                try:
                    connection.exec_driver_sql("PRAGMA journal_mode = WAL")
                    return
                except exc.OperationalError as error:
                    # The switch upgrades a read lock, and there SQLite fails at once, whatever its timeout.
                    busy = getattr(error.orig, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
                    if not busy or time.monotonic() > give_up_at:
                        raise
            time.sleep(0.01)

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except exc.DBAPIError as error:
            cause = redact(" ".join(str(error.orig).split()))
            if type(error.orig) is sqlite3.DatabaseError:
                raise BadInput(f"{self.name} is not a Kneecast store, or is damaged: {cause}") from None
            if getattr(error.orig, "sqlstate", None) == "42501":
                raise BadInput(f"the database user lacks a right on {self.name}: {cause}") from None
            if isinstance(error, exc.OperationalError | exc.InterfaceError | exc.InternalError):
                raise Unavailable(f"cannot use the store at {self.name}: {cause}") from error
            raise


def _url(location: str) -> URL:
    if "://" not in location:
        if "password=" in location or "dbname=" in location:
            raise BadInput("give the store as a URL, such as postgresql://user:password@host/database")
        return URL.create("sqlite", database=str(Path(location).expanduser()))
    try:
        url = make_url(location)
    except (exc.ArgumentError, ValueError):
        raise BadInput(f"the store {redact(location)} is not a valid URL") from None
    if "@" in (url.host or ""):
        raise BadInput(f"the store {redact(location)} has an @ in its password; write it as %40")
    if url.get_backend_name() in ("postgres", "postgresql"):
        patience = {"connect_timeout": "5", "keepalives_idle": "30", "tcp_user_timeout": "60000"}
        return url.set(drivername="postgresql+psycopg", query={**patience, **url.query})
    if url.get_backend_name() != "sqlite" or not url.database:
        raise BadInput(f"the store must be a file's path or a postgresql:// URL, not {redact(location)}")
    return url


def _check_file(path: Path, create: bool) -> None:
    if path.is_dir():
        raise BadInput(f"the store {path} is a folder; name a file, such as {path / 'kneecast.db'}")
    if not path.exists() and not create:
        raise BadInput(f"there is no store at {path}; `kneecast import` makes one, and --store names another")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make the store {path}: {error.strerror}") from None


def insert(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that has `on_conflict_do_nothing` and `on_conflict_do_update`."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def upsert(connection: Connection, table: Table, rows: Sequence[dict[str, Any]]) -> None:
    """Insert the rows, or overwrite the given columns of those whose primary key is there."""
    if rows:
        statement, key = insert(connection, table), table.primary_key.columns
        new_values = {name: statement.excluded[name] for name in rows[0] if name not in key}
        connection.execute(statement.on_conflict_do_update(index_elements=list(key), set_=new_values), rows)


def chunks(values: Sequence[T], size: int = _MOST_PARAMETERS) -> Iterator[Sequence[T]]:
    """Pieces small enough for an IN list."""
    return (values[start : start + size] for start in range(0, len(values), size))
