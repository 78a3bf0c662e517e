"""Connecting to PostgreSQL: directly or through a pooler, and to one host or the writable one of several."""

import math
import re
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo
from sqlalchemy import Connection, Engine, create_engine, event, exc, make_url

from kneecast.errors import BadInput
from kneecast_services.redaction import redact

_DEFAULTS = {"connect_timeout": "5", "keepalives_idle": "30", "tcp_user_timeout": "60000"}
_SEVERAL_HOSTS = re.compile(r"(?P<before>[\w+]+://(?:[^@]*@)?)(?P<hosts>[^/?@]*,[^/?@]*)(?P<after>[/?].*)?")
_HOST_AND_PORT = re.compile(r"\[?(?P<host>.*?)\]?(?::(?P<port>\d+))?")


class _WatchfulConnection(psycopg.Connection[Any]):
    """Gives up on a server that has gone silent. TCP would not, if a proxy on the way still acknowledges packets."""

    longest_silence_s = math.inf

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        return super().wait(self._watched(gen), *arguments, **options)

    def _watched(self, exchange: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg resumes an exchange when the socket is ready, and with nothing ready several times a second."""
        heard_at = time.monotonic()
        try:
            waiting_for = next(exchange)
            while True:
                ready = yield waiting_for
                if ready:
                    heard_at = time.monotonic()
                elif time.monotonic() - heard_at > self.longest_silence_s:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"no answer came for {self.longest_silence_s:g} s")
                waiting_for = exchange.send(ready)
        except StopIteration as finished:
            return finished.value


def make_engine(location: str, longest_silence_s: float) -> Engine:
    """Raises BadInput if the URL is wrong. Nothing connects until the engine is used."""
    location, hosts = _without_several_hosts(location)
    try:
        url = make_url(location)
        if "@" in (url.host or ""):
            raise exc.ArgumentError("it has an @ in its password; write it as %40")
        make_conninfo("", **dict.fromkeys(url.query, ""))  # libpq knows which parameters there are
        # Without the encoding, a SQL_ASCII database answers with bytes where text is expected.
        query = {**_DEFAULTS, **hosts, **url.query, "client_encoding": "utf8"}
        url = url.set(drivername="postgresql+psycopg", query=query)
        engine = create_engine(url, pool_pre_ping=True, hide_parameters=True)
    except (exc.ArgumentError, psycopg.ProgrammingError) as error:
        raise BadInput(f"the store {redact(location)} is not a valid URL: {redact(str(error)).strip()}") from None
    except ValueError:  # its text may quote part of the password
        raise BadInput(f"the store {redact(location)} is not a valid URL: its port is no number") from None

    @event.listens_for(engine, "do_connect")
    def connect(_dialect: Any, _record: Any, arguments: Any, options: Any) -> _WatchfulConnection:
        connection = _WatchfulConnection.connect(*arguments, **options)
        connection.longest_silence_s = longest_silence_s
        try:
            if _is_pooled(connection):
                connection.prepare_threshold = None  # the next transaction may meet another server process
        except BaseException:
            connection.close()
            raise
        return connection

    event.listen(engine, "do_executemany", _write_many_rows)
    return engine


def _write_many_rows(cursor: psycopg.Cursor[Any], statement: str, rows: Any, _context: Any) -> bool:
    """psycopg may end its pipeline of rows with a message that switches off PostgreSQL's limit on idling.

    Only the end of a further query switches it on again. Without one, a worker that froze now would keep its locks.
    """
    cursor.executemany(statement, rows)
    cursor.connection.execute("SELECT")
    return True


@contextmanager
def however_long(connection: Connection) -> Iterator[None]:
    """Wait for answers without limit, as a migration or an import may have to."""
    watchful: Any = connection.connection.driver_connection
    usual_s, watchful.longest_silence_s = watchful.longest_silence_s, math.inf
    try:
        yield
    finally:
        watchful.longest_silence_s = usual_s


def _is_pooled(connection: _WatchfulConnection) -> bool:
    """A pooler such as PgBouncer greets its clients with a process id of its own making."""
    [(process_id,)] = connection.execute("SELECT pg_backend_pid()", prepare=False).fetchall()
    connection.rollback()
    return bool(process_id != connection.info.backend_pid)


def _without_several_hosts(location: str) -> tuple[str, dict[str, str]]:
    """SQLAlchemy takes libpq's `one:5432,two:5432` only as parameters. Returns the rest of the URL, and those."""
    several = _SEVERAL_HOSTS.fullmatch(location)
    if not several:
        return location, {}
    addresses = [found for each in several["hosts"].split(",") if (found := _HOST_AND_PORT.fullmatch(each))]
    return several["before"] + (several["after"] or ""), {
        "host": ",".join(address["host"] for address in addresses),
        "port": ",".join(address["port"] or "5432" for address in addresses),
        "target_session_attrs": "read-write",
    }
