"""A copy of a SQLite store as of one moment, taken while the services go on writing."""

import os
import tempfile
from contextlib import closing
from pathlib import Path

from sqlalchemy import func, select

from kneecast.errors import BadInput, KneecastError, Unavailable
from kneecast_services.settings import Settings
from kneecast_services.store.engines.database import Database
from kneecast_services.store.migrate import format_of
from kneecast_services.store.schema import cells


def back_up(settings: Settings, target: Path, *, replace: bool = False) -> int:
    """Write the copy, check it, and return how many cells it holds. `target` appears whole or not at all.

    The store is not migrated, so a new release can take the backup that an upgrade calls for.
    """
    with closing(Database(settings.store, create=False, transaction_timeout_s=settings.transaction_timeout_s)) as store:
        if store.path is None:
            raise BadInput("this backs up a SQLite store; for PostgreSQL, use pg_dump as docs/operating.md shows")
        _check_target(target, store.path, replace)
        with store.reading() as connection:
            if format_of(connection) is None:
                raise BadInput(f"{store.name} is not a Kneecast store")
        with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as scratch:
            copy = Path(scratch, "copy.db")
            try:
                with store.reading() as connection:
                    connection.exec_driver_sql("VACUUM INTO ?", (str(copy),))
            except Unavailable as error:
                raise Unavailable(f"cannot write the backup {target}: {getattr(error.__cause__, 'orig', '')}") from None
            cell_count = _check_copy(copy)
            with copy.open("rb+") as file:
                os.fsync(file.fileno())
            copy.chmod(store.path.stat().st_mode & 0o666 | 0o600)  # no more readable than the store
            copy.replace(target)
    return cell_count


def _check_target(target: Path, store: Path, replace: bool) -> None:
    if not target.parent.is_dir():
        raise BadInput(f"there is no folder {target.parent}")
    if target.is_dir():
        raise BadInput(f"{target} is a folder; name a file, such as {target / 'backup.db'}")
    if target.resolve() in [Path(f"{store.resolve()}{ending}") for ending in ("", "-wal", "-shm")]:
        raise BadInput(f"{target} is the store itself; name another file")
    if Path(f"{target}-wal").exists():
        raise BadInput(f"{target} is in use as a store, as {target}-wal shows; name another file")
    if target.exists() and not replace:
        raise BadInput(f"{target} exists; name another file, or replace it with --force")


def _check_copy(copy: Path) -> int:
    with closing(Database(str(copy), create=False, transaction_timeout_s=1)) as database, database.reading() as reader:
        verdict = reader.exec_driver_sql("PRAGMA quick_check(1)").scalar_one()
        if verdict != "ok":
            raise KneecastError(f"the copy is damaged, and was not kept: {verdict}")
        return reader.execute(select(func.count()).select_from(cells)).scalar_one()
