"""One contract for SQLite and PostgreSQL."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select, text

from kneecast.errors import BadInput, Unavailable
from kneecast.history import make_readings
from kneecast.messages import Cell
from kneecast.telemetry import make_windows
from kneecast_services.store import open_store, schema
from kneecast_services.store.engines.database import Database
from tests.support import free_port
from tests.support.streams import random_samples

EARLIER_S, LATER_S = 1.7e9 + 1.5, 1.7e9 + 5
ODD_ID = "Zelle ü'); DROP TABLE cells; --"


@pytest.fixture
def store(store_url):
    with open_store(store_url, create=True) as opened:
        yield opened


def revision(store):
    with store.database.reading() as connection:
        return connection.scalar(select(schema.cells.c.revision))


def write_everything(store):
    cell = Cell(cell_id=ODD_ID, cohort="lfp", nominal_capacity_ah=1.1, labels={"note": "<b>%s"})
    windows = make_windows(random_samples(0))
    with store.writer() as writer:
        writer.put_cells([cell])
        writer.merge_windows([(ODD_ID, window) for window in windows])
        writer.add_readings({ODD_ID: make_readings([LATER_S, EARLIER_S], [1.0, 1.1], [0, 1])})
    return cell, windows


def test_what_is_written_reads_back_and_writing_it_again_changes_nothing(store):
    cell, windows = write_everything(store)
    before = revision(store)
    write_everything(store)
    with store.writer() as writer:
        assert writer.add_readings({ODD_ID: make_readings([LATER_S], [0.5])}) == 0
    history = store.history(ODD_ID)
    assert (history.cell, history.windows) == (cell, windows)
    assert history.readings.tolist() == [(EARLIER_S, 1.1, 1), (LATER_S, 1.0, 0)]
    assert (revision(store), store.cohorts(), store.history("other")) == (before, ["lfp"], None)


def test_a_transaction_that_fails_stores_nothing(store):
    def fail_halfway():
        with store.writer() as writer:
            writer.put_cells([Cell(cell_id="a")])
            raise KeyError

    with pytest.raises(KeyError):
        fail_halfway()
    assert store.cell_ids() == []


def test_writers_that_race_for_one_window_lose_nothing(store):
    samples = random_samples(3, gaps=False)

    def write(start):
        with store.writer() as writer:
            return writer.merge_windows([("a", window) for window in make_windows(samples[start : start + 21])]).lost_s

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(write, range(0, len(samples), 20))) == 0
    assert store.history("a").windows == make_windows(samples)


def test_unregistered_cells_are_limited_and_registered_ones_are_not(store):
    with store.writer() as writer:
        writer.put_cells([Cell(cell_id="known")])
    with store.database.writing() as connection:
        from_stream = type(writer)(connection, registers=False)
        assert from_stream.admit(["a", "known", "b", "c"], 2) == {"c"}
        from_stream.put_cells([Cell(cell_id="a")])
        assert from_stream.admit(["b", "c", "d"], 2) == {"d"}


def test_the_migrations_build_the_schema(store):
    with store.database.reading() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": "kneecast_version"})
        assert compare_metadata(context, schema.metadata) == []


def test_services_that_start_together_make_one_store(store_url):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: open_store(store_url, create=True).close(), range(4)))
    with open_store(store_url) as store, store.database.reading() as connection:
        assert len(connection.execute(select(schema.identity)).all()) == 1


@pytest.mark.parametrize("has_tables", [False, True])
def test_a_new_file_that_another_service_is_writing_is_waited_for(tmp_path, has_tables):
    path = tmp_path / "store.db"
    if has_tables:
        open_store(path, create=True).close()
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        other.execute("PRAGMA journal_mode = DELETE")
        other.execute("BEGIN IMMEDIATE")
        release = threading.Timer(0.3, other.rollback)
        release.start()
        try:
            with open_store(path) as store, store.database.reading() as connection:
                assert connection.scalar(text("PRAGMA journal_mode")) == "wal"
        finally:
            release.join()


def test_a_store_from_a_later_release_is_refused(store, store_url):
    with store.database.writing() as connection:
        connection.execute(text("UPDATE kneecast_version SET version_num = '9999'"))
    with pytest.raises(BadInput, match="newer Kneecast"):
        open_store(store_url)


def test_what_is_not_a_store_is_refused_and_left_alone(tmp_path):
    Path(tmp_path, "data.csv").write_text("cell_id,time_s\n" * 100)
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE recipes (name)")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    causes = {"data.csv": "not a Kneecast store", "other.db": "another program", "": "folder", "typo.db": "no store at"}
    for name, cause in causes.items():
        with pytest.raises(BadInput, match=cause):
            open_store(tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_database_in_which_a_table_has_one_of_our_names_is_refused(store_url):
    with closing(Database(store_url, create=True, transaction_timeout_s=5)) as other, other.writing() as connection:
        connection.execute(text("CREATE TABLE cells (name text)"))
    with pytest.raises(BadInput, match="another program"):
        open_store(store_url)


def test_an_unreachable_database_is_named_without_its_password():
    with pytest.raises(Unavailable, match=r"postgresql://me:\*\*\*@127.0.0.1") as raised:
        open_store(f"postgresql://me:hunter22@127.0.0.1:{free_port()}/fleet")
    assert "hunter22" not in str(raised.value)
