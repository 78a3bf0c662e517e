"""Backups of live stores, put back by the steps in docs/operating.md."""

import re
import shutil
import subprocess
import threading
from pathlib import Path

import psycopg
import pytest

from kneecast.errors import BadInput, Unavailable
from kneecast.messages import Cell
from kneecast.telemetry import make_windows
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.store.engines.backup import back_up
from tests.support import require_program
from tests.support.processes import ROOT, environment
from tests.support.servers import Postgres
from tests.support.site import Site, plain_samples, site_variables


def test_a_restored_store_catches_up_from_kafka_though_redis_is_ahead(kafka, redis_url, store_url, tmp_path, request):
    def run_postgres_tool(name, *arguments):
        folder = Path(request.getfixturevalue("postgres").process.command[0]).parent
        subprocess.run([require_program(name, folder), *arguments], check=True)

    samples, backup, is_sqlite = plain_samples(2200), tmp_path / "backup", "://" not in store_url
    env = site_variables(kafka, redis_url, store_url)
    with Site(env) as site:
        site.send(samples[:300])
        site.catch_up()
        site.ingestor.checkpoint(back_up=True)
        site.send(samples[300:500])
        site.catch_up()
        if is_sqlite:
            back_up(site.settings, backup)
        else:
            run_postgres_tool("pg_dump", "--format=custom", f"--file={backup}", store_url)
        site.send(samples[500:2000])
        site.catch_up()

    if is_sqlite:
        assert not Path(f"{store_url}-wal").exists()
        shutil.copy(backup, store_url)
    else:
        env["KNEECAST_STORE"] = request.getfixturevalue("postgres").new_database()
        run_postgres_tool(
            "pg_restore", "--no-owner", "--no-privileges", "--single-transaction", "-d", env["KNEECAST_STORE"], backup
        )
    with Site(env) as site:
        assert len(site.store.history("a").windows) < len(make_windows(samples[:2000])) - 1
        site.send(samples[2000:])
        site.catch_up()
        assert site.windows() == make_windows(samples)


def test_the_documented_commands_restore_onto_a_new_server(tmp_path):
    manual = (ROOT / "docs/operating.md").read_text()

    def run_as_documented(name, server):
        line = re.search(rf"^ *{name} ([^#\n]+)", manual, re.MULTILINE)[1]
        line = line.replace("@host", f"@127.0.0.1:{server.port}")
        line = line.replace("--host host", f"--host 127.0.0.1 --port {server.port}")
        words = [word.replace("deploy/", f"{ROOT}/deploy/") for word in line.split()]
        program = require_program(name, Path(server.process.command[0]).parent)
        env = environment(GRAFANA_DATABASE_PASSWORD="it's secret")
        done = subprocess.run([program, *words], cwd=tmp_path, env=env, capture_output=True, text=True, check=False)
        assert (done.returncode, done.stderr) == (0, "")

    with Postgres() as old, Postgres() as new:
        run_as_documented("createdb", old)
        with open_store(old.url("restored"), create=True) as store, store.writer() as writer:
            writer.put_cells([Cell(cell_id="a")])
        run_as_documented("psql", old)
        with psycopg.connect(old.url("postgres"), autocommit=True) as connection:
            connection.execute("CREATE DATABASE kneecast TEMPLATE restored")
        run_as_documented("pg_dump", old)

        with psycopg.connect(new.url("postgres"), autocommit=True) as connection:
            connection.execute("CREATE ROLE other LOGIN")
        for name in ("createdb", "pg_restore", "psql", "psql"):  # the second time, the role is there already
            run_as_documented(name, new)
        with open_store(new.url("restored")) as store:
            assert store.cell_ids() == ["a"]
        with psycopg.connect(new.url("restored").replace("kneecast@", "grafana@")) as connection:
            assert connection.execute("SELECT cell_id FROM cells").fetchall() == [("a",)]
            for call in ("pg_advisory_lock(1802397043, 0)", "pg_try_advisory_xact_lock_shared(1)"):
                with pytest.raises(psycopg.errors.InsufficientPrivilege), connection.transaction():
                    connection.execute(f"SELECT {call}")  # with which it could block every writer
        with psycopg.connect(new.url("restored").replace("kneecast@", "other@")) as connection:
            connection.execute("SELECT pg_advisory_lock(1)")


def test_a_backup_taken_during_writes_holds_whole_transactions(tmp_path):
    settings, written, done = Settings(store=str(tmp_path / "store.db")), threading.Event(), threading.Event()

    def write_tens(store):
        batch = 0
        while not done.is_set():
            with store.writer() as writer:
                for number in range(10):
                    writer.put_cells([Cell(cell_id=f"{batch}-{number}")])
            batch += 1
            written.set()

    with open_store(settings, create=True) as store:
        writing = threading.Thread(target=write_tens, args=(store,))
        writing.start()
        try:
            for _ in range(3):
                written.clear()
                assert written.wait(60)
                cell_count = back_up(settings, tmp_path / "it's a copy.db", replace=True)
                assert (cell_count > 0, cell_count % 10) == (True, 0)
        finally:
            done.set()
            writing.join()
    with open_store(tmp_path / "it's a copy.db") as copy:
        assert len(copy.cell_ids()) == cell_count
    assert sorted(path.name for path in tmp_path.iterdir()) == ["it's a copy.db", "store.db"]


def test_a_backup_overwrites_nothing_unasked_and_leaves_no_partial_file(tmp_path):
    resource = pytest.importorskip("resource")
    settings = Settings(store=str(tmp_path / "store.db"))
    open_store(settings, create=True).close()
    (tmp_path / "earlier.db").write_text("an earlier backup")
    for name, cause in {"earlier.db": "--force", "store.db": "the store itself", "no/a.db": "no folder"}.items():
        with pytest.raises(BadInput, match=cause):
            back_up(settings, tmp_path / name)

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, usual[1]))  # stands in for a disk that fills up
    try:
        with pytest.raises(Unavailable, match=r"cannot write the backup .*earlier\.db"):
            back_up(settings, tmp_path / "earlier.db", replace=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["earlier.db", "store.db"]
    assert (tmp_path / "earlier.db").read_text() == "an earlier backup"


def test_postgresql_is_left_to_its_own_tool(postgres_url, tmp_path):
    with pytest.raises(BadInput, match="pg_dump"):
        back_up(Settings(store=postgres_url), tmp_path / "backup")
