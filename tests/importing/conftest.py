import json
import os
from dataclasses import dataclass

import pytest

from kneecast_services.cli.app import main


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def kneecast(capsys, monkeypatch, tmp_path):
    """Runs the program in this process, in an empty folder, where the store is kneecast.db."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("KNEECAST_")]:
        monkeypatch.delenv(name)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as ended:
            main(list(map(str, arguments)))
        done = Run(ended.value.code, *capsys.readouterr())
        assert done.code == code, done.err
        return done

    return run
