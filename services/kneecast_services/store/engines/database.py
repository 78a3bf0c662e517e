"""Connections and transactions that behave alike on SQLite and PostgreSQL."""

import json
import re
import sqlite3
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import ARRAY, BigInteger, ColumnElement, Connection, Row, String, Table, Text, cast, exc, func, select
from sqlalchemy.dialects import postgresql, sqlite

from kneecast.errors import BadInput, Unavailable
from kneecast_services.redaction import redact
from kneecast_services.store.engines import sqlite as sqlite_files

__all__ = ["Connection", "Database", "Row", "among", "chunks", "insert", "upsert"]

T = TypeVar("T")
_MOST_PARAMETERS = 5000
"""A statement is given at most this many ids, which is well within the limits of both databases."""
_POSTGRES_URL = re.compile(r"postgres(ql)?(\+\w+)?://")

_STORE_LOCK = "1802397043, 0"
"""The two keys of the advisory lock that PostgreSQL's writers share, and that a correction takes for itself."""
_SHARE_STORE = f"pg_advisory_xact_lock_shared({_STORE_LOCK})"
_LOCK_NOT_AVAILABLE = "55P03"
_TURN_S = 3
"""How long one try for the whole store waits. It outlasts a forecaster's batch, the services' longest transaction."""
_LONGEST_WAIT_ALONE_S = 120
"""How long all those tries may take together."""


class Database:
    """A SQLite file or a PostgreSQL database.

    Every use may raise Unavailable. The transaction was then either rolled back, or it is not known whether it was
    committed.
    """

    def __init__(self, location: str, *, create: bool, transaction_timeout_s: float) -> None:
        self.name = redact(location)
        self.is_sqlite = not _POSTGRES_URL.match(location)
        self.path: Path | None = None
        self.is_read_only = False
        if self.is_sqlite:
            url = sqlite_files.url_of(location)
            self._engine = sqlite_files.make_engine(url, create=create)
            self.path, self.is_read_only = Path(url.database or ""), sqlite_files.is_read_only(url)
        else:
            from kneecast_services.store.engines import postgres

            # Long enough to outwait the locks of a frozen worker.
            self._engine = postgres.make_engine(location, longest_silence_s=2 * transaction_timeout_s)
            self._however_long = postgres.however_long
            timeout_ms = round(transaction_timeout_s * 1000)
            self._limit_idling = f"set_config('idle_in_transaction_session_timeout', '{timeout_ms}', true)"

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection that takes no locks; each statement sees what was committed before it."""
        with self._reaching(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self, *, may_idle: bool = False) -> Iterator[Connection]:
        """One transaction. Unless it `may_idle`, PostgreSQL ends it if this process freezes while holding locks."""
        if self.is_read_only:
            raise BadInput(f"the store {self.name} must be written to, but it or its folder is read-only")
        with self._reaching(), self._engine.begin() as connection, ExitStack() as patience:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")  # SQLite's one lock stands in for row locks
            elif may_idle:
                patience.enter_context(self._however_long(connection))
                connection.exec_driver_sql(f"SELECT {_SHARE_STORE}")
            else:
                connection.exec_driver_sql(f"SELECT {self._limit_idling}, {_SHARE_STORE}")
            yield connection

    @contextmanager
    def writing_alone(self) -> Iterator[Connection]:
        """A transaction beside which no other writes, as is always so on SQLite."""
        if self.is_sqlite:
            with self.writing() as connection:
                yield connection
            return
        give_up_at = time.monotonic() + _LONGEST_WAIT_ALONE_S
        while time.monotonic() < give_up_at:
            with self._reaching(), self._engine.begin() as connection:
                if self._take_whole_store(connection):
                    with self._however_long(connection):
                        yield connection
                    return
            time.sleep(_TURN_S)
        raise Unavailable(f"nothing was changed, as a long write, such as an import, is holding {self.name}")

    def _take_whole_store(self, connection: Connection) -> bool:
        """Other writers queue behind whoever waits for the lock, so it is waited for in short turns."""
        connection.exec_driver_sql(f"SELECT {self._limit_idling}, set_config('lock_timeout', '{_TURN_S}s', true)")
        try:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_STORE_LOCK})")
        except exc.OperationalError as error:
            if getattr(error.orig, "sqlstate", None) != _LOCK_NOT_AVAILABLE:
                raise
            connection.rollback()
            return False
        connection.exec_driver_sql("SET LOCAL lock_timeout = 0")
        return True

    def may_write(self) -> bool:
        """False for a read-only file, for a replica, and for a database user who may only read."""
        if self.is_sqlite:
            return not self.is_read_only
        has_right = func.has_table_privilege("pack_alerts", "UPDATE")
        with self.reading() as connection:
            is_allowed, is_replica = connection.execute(
                select(has_right, func.current_setting("transaction_read_only") == "on")
            ).one()
        return bool(is_allowed and not is_replica)

    def let_readers_pass_writers(self) -> None:
        """Put SQLite in WAL mode, which is written into the file: so not before the file is known to be ours."""
        give_up_at = time.monotonic() + sqlite_files.WAIT_S
        while self.is_sqlite and not self.is_read_only:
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
            if getattr(error.orig, "sqlstate", None) == "22P05":
                raise BadInput(f"{self.name} must be moved to a database in UTF8 to hold this text: {cause}") from None
            if isinstance(error, exc.OperationalError | exc.InterfaceError | exc.InternalError):
                raise Unavailable(f"cannot use the store at {self.name}: {cause}") from error
            raise


def insert(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that has `on_conflict_do_nothing` and `on_conflict_do_update`."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def upsert(connection: Connection, table: Table, rows: Sequence[dict[str, Any]]) -> None:
    """Insert the rows, or overwrite the given columns of those whose primary key is there."""
    if rows:
        statement, key = insert(connection, table), table.primary_key.columns
        new_values = {name: statement.excluded[name] for name in rows[0] if name not in key}
        connection.execute(statement.on_conflict_do_update(index_elements=list(key), set_=new_values), rows)


def among(connection: Connection, column: ColumnElement[Any], values: Collection[Any]) -> ColumnElement[bool]:
    """`column.in_(values)`. PostgreSQL gets them as one array, since a parameter for each costs several times more."""
    if connection.dialect.name == "sqlite":
        return column.in_(values)
    item_type = Text() if isinstance(column.type, String) else BigInteger()
    # Unlike `= ANY(array)`, this is never planned as a search of the whole array for each row of the table.
    return column.in_(select(func.unnest(cast(list(values), ARRAY(item_type)))))


def among_many(connection: Connection, column: ColumnElement[str], ids: Collection[str]) -> ColumnElement[bool]:
    """`among`, for any number of ids. SQLite gets them as one JSON text."""
    if connection.dialect.name != "sqlite":
        return among(connection, column, ids)
    return column.in_(select(func.json_each(json.dumps(list(ids))).table_valued("value").c.value))


def chunks(values: Sequence[T], size: int = _MOST_PARAMETERS) -> Iterator[Sequence[T]]:
    """Divide a sequence into pieces that are small enough for an IN list."""
    return (values[start : start + size] for start in range(0, len(values), size))
