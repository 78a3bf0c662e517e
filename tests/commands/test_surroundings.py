"""The program under a narrow encoding, an early Ctrl-C and a full temporary folder."""

import errno
import io
import json
import signal
import subprocess
import sys
import tempfile

import pytest

from kneecast.messages import Cell
from kneecast_services.cli import schema
from kneecast_services.cli.app import main
from kneecast_services.store import open_store

CELL_ID = "Δé"


@pytest.mark.parametrize(("encoding", "shown"), [("ascii", rb"\u0394\xe9"), ("cp1252", b"\\u0394\xe9")])
def test_any_id_prints_in_any_encoding_and_data_keeps_it_whole(tmp_path, monkeypatch, encoding, shown):
    with open_store(tmp_path / "store.db", create=True) as store, store.writer() as writer:
        writer.put_cells([Cell(cell_id=CELL_ID)])

    def printed(*flags):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
        with pytest.raises(SystemExit, match="0"):
            main(["forecast", "--store", str(tmp_path / "store.db"), *flags])
        return sys.stdout.buffer.getvalue()

    assert shown in printed()
    assert json.loads(printed("--json"))["cell_id"] == CELL_ID
    assert CELL_ID in printed("--csv").decode()


@pytest.mark.parametrize("library", ["typer", "pydantic", "numpy"])
def test_ctrl_c_while_a_library_loads_is_quiet(library):
    program = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, of: event == "import" and of[0] == "{library}" and signal.raise_signal(signal.SIGINT))
from kneecast_services.cli.app import main
main(["forecast", "--help"])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (-signal.SIGINT, "")


def test_a_write_that_finds_no_space_points_to_the_temporary_folder(monkeypatch, capsys):
    def write_to_a_full_disk() -> None:
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(schema, "command", write_to_a_full_disk)
    with pytest.raises(SystemExit, match="1"):
        main(["schema"])
    assert f"the temporary folder {tempfile.gettempdir()} (TMPDIR" in capsys.readouterr().err
