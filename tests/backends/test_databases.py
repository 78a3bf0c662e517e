"""Stores on databases that are pooled, replicated, oddly encoded, old, silent or read-only."""

import json
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from urllib.parse import urlsplit

import pytest
from sqlalchemy import text

from kneecast.errors import BadInput, Unavailable
from kneecast.history import make_readings
from kneecast.messages import Cell
from kneecast_services.cli.app import main
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.store.engines.database import Database
from tests.support import free_port, require_program
from tests.support.processes import KNEECAST, environment
from tests.support.proxy import Proxy
from tests.support.servers import PgBouncer

CELL = Cell(cell_id="Δ é", cohort="電池", labels={"größe": "Δ"})


def write_and_read(store, time_s=1):
    with store.writer() as writer:
        writer.put_cells([CELL])
        writer.add_readings({CELL.cell_id: make_readings([time_s, time_s + 0.5], [1.0, 1.0])})
    assert store.history(CELL.cell_id).cell == CELL
    assert store.cohorts() == [CELL.cohort]


def test_two_clients_share_one_server_process_through_pgbouncer(postgres, postgres_url):
    with PgBouncer(postgres) as pooler:
        url = postgres_url.replace(f":{postgres.port}/", f":{pooler.port}/")
        with open_store(url) as one, open_store(url) as other:
            for time_s in range(8):  # psycopg would prepare a statement at its fifth use
                write_and_read(one, time_s)
                write_and_read(other, time_s)
            assert len(one.history(CELL.cell_id).readings) == 16


def test_statements_are_still_prepared_without_a_pooler(postgres_url):
    with open_store(postgres_url) as store, store.database.reading() as connection:
        assert connection.connection.driver_connection.prepare_threshold is not None


def test_a_sql_ascii_database_holds_any_text(postgres):
    with open_store(postgres.new_database("ENCODING 'SQL_ASCII' TEMPLATE template0")) as store:
        write_and_read(store)


def test_a_latin1_database_is_refused_unless_it_is_a_store_already(postgres, monkeypatch):
    url = postgres.new_database("ENCODING 'LATIN1' TEMPLATE template0")
    with pytest.raises(BadInput, match="LATIN1; make the database with ENCODING 'UTF8'"):
        open_store(url)
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["kneecast_services.store.migrate"], "_check_encoding", lambda *_: None)
        open_store(url).close()
    with open_store(url) as store, pytest.raises(BadInput, match="moved to a database in UTF8"):
        write_and_read(store)


def test_the_host_that_answers_is_chosen_among_several(postgres_url):
    with open_store(postgres_url.replace("@", f"@127.0.0.1:{free_port()},") + "?sslmode=disable") as store:
        write_and_read(store)


@pytest.mark.parametrize(("ending", "cause"), [("/d?pgbouncer=true", '"pgbouncer"'), ("x/d", "port")])
def test_what_is_wrong_with_a_url_is_named(postgres, ending, cause):
    with pytest.raises(BadInput, match=cause) as refused:
        open_store(f"postgresql://me:Hunter6@127.0.0.1:{postgres.port}{ending}")
    assert "Hunter" not in str(refused.value)


def test_a_connection_left_hanging_is_given_up_and_replaced(postgres_url):
    port = urlsplit(postgres_url).port
    open_store(postgres_url).close()
    with Proxy(port) as proxy:
        url = postgres_url.replace(f":{port}/", f":{proxy.port}/")
        with open_store(Settings(store=url, transaction_timeout_s=1)) as store:

            def ask_across_the_cut():
                with store.database.writing() as connection:
                    proxy.cut()
                    connection.exec_driver_sql("SELECT 1")

            with pytest.raises(Unavailable, match="no answer came for 2 s"):
                ask_across_the_cut()
            proxy.mend()
            write_and_read(store)


def test_a_writer_that_freezes_after_a_batch_of_rows_loses_its_transaction(postgres_url):
    with closing(Database(postgres_url, create=True, transaction_timeout_s=0.1)) as database:
        with database.writing(may_idle=True) as connection:
            connection.execute(text("CREATE TABLE numbers (number integer)"))

        def write_and_freeze():
            with database.writing() as connection:
                connection.execute(text("INSERT INTO numbers VALUES (:number)"), [{"number": 1}, {"number": 2}])
                time.sleep(0.5)

        for _ in range(6):  # whether psycopg switches the limit off depends on how soon the server answers
            with pytest.raises(Unavailable):
                write_and_freeze()


def test_an_old_sqlite_is_named_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.34.1")
    with pytest.raises(BadInput, match=r"SQLite 3\.34\.1, and Kneecast needs 3\.35"):
        open_store(tmp_path / "store.db", create=True)
    assert list(tmp_path.iterdir()) == []


def run_obeying_permissions(*arguments):
    """Root ignores a file's mode unless it gives up the capability to."""
    drop = [require_program("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    return subprocess.run([*drop, *KNEECAST, *map(str, arguments)], capture_output=True, text=True, env=environment())


@pytest.mark.parametrize("is_in_use", [False, True])
def test_a_read_only_store_can_be_read(tmp_path, is_in_use):
    folder = tmp_path / "a #1 folder?"
    with open_store(folder / "store.db", create=True) as store:
        write_and_read(store)
        with pytest.raises(SystemExit, match="0"):
            main(["forecast", "--store", str(folder / "store.db")])
        if not is_in_use:
            store.close()
        for path in (*folder.iterdir(), folder):
            path.chmod(0o555)
        try:
            read = run_obeying_permissions("forecast", "--json", "--store", folder / "store.db")
            assert read.returncode == 0, read.stderr
            assert json.loads(read.stdout)["cell_id"] == CELL.cell_id
            if not is_in_use:
                written = run_obeying_permissions("train", "--request", "--store", folder / "store.db")
                assert (written.returncode, "its folder is read-only" in written.stderr) == (2, True), written.stderr
        finally:
            folder.chmod(0o755)
