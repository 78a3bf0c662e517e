"""Opening a SQLite file, also one that may only be read."""

import os
import sqlite3
from pathlib import Path

from sqlalchemy import URL, Engine, NullPool, create_engine, exc, make_url

from kneecast.errors import BadInput
from kneecast_services.redaction import redact

WAIT_S = 120
"""How long a writer waits for the file's one write lock."""
_OLDEST_VERSION = (3, 35)
"""The first version of SQLite that has RETURNING."""


def url_of(location: str) -> URL:
    """SQLAlchemy's URL for a path or a sqlite:// URL."""
    if "://" not in location:
        if "password=" in location or "dbname=" in location:
            raise BadInput("give the store as a URL, such as postgresql://user:password@host/database")
        return URL.create("sqlite", database=str(Path(location).expanduser()))
    try:
        url = make_url(location)
    except (exc.ArgumentError, ValueError):
        raise BadInput(f"the store {redact(location)} is not a valid URL") from None
    if url.get_backend_name() != "sqlite" or not url.database:
        raise BadInput(f"the store must be a file's path or a postgresql:// URL, not {redact(location)}")
    return url


def is_read_only(url: URL) -> bool:
    """Whether the store cannot be written. Writing needs the folder too, for the files that SQLite keeps beside it."""
    path = Path(url.database or "").resolve()
    return path.exists() and not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK))


def make_engine(url: URL, *, create: bool) -> Engine:
    if sqlite3.sqlite_version_info < _OLDEST_VERSION:
        raise BadInput(
            f"this Python comes with SQLite {sqlite3.sqlite_version}, and Kneecast needs 3.35 or later: "
            "use a Python from python.org, uv or conda-forge, or a PostgreSQL store"
        )
    path = Path(url.database or "")
    _check_file(path, create)
    if is_read_only(url):
        # No pool, since each connection looks again whether somebody else is writing.
        return create_engine(url, creator=lambda: _connect_to_read(path.resolve()), poolclass=NullPool)
    return create_engine(url, connect_args={"timeout": WAIT_S, "isolation_level": None})


def _connect_to_read(path: Path) -> sqlite3.Connection:
    """A reader needs the write-ahead log and cannot make it. If there is none, nobody has the store open."""
    has_log = Path(f"{path}-wal").exists()
    uri = f"{path.as_uri()}?mode=ro{'' if has_log else '&immutable=1'}"
    return sqlite3.connect(uri, uri=True, timeout=WAIT_S, isolation_level=None, check_same_thread=False)


def _check_file(path: Path, create: bool) -> None:
    if path.is_dir():
        raise BadInput(f"the store {path} is a folder; name a file, such as {path / 'kneecast.db'}")
    if not path.exists() and not create:
        raise BadInput(f"there is no store at {path}; `kneecast import` makes one, and --store names another")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make the store {path}: {error.strerror}") from None
