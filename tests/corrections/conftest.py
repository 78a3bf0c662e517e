import pytest

from kneecast_services.cli.app import main
from tests.corrections.fleet import Fleet


@pytest.fixture
def fleet(tmp_path, store_url):
    with Fleet(tmp_path, store_url) as made:
        yield made


@pytest.fixture
def kneecast(tmp_path, monkeypatch, capsys):
    """Runs a command in the test's folder, and returns what it printed."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed.err
        return " ".join((printed.out + printed.err).split())

    monkeypatch.chdir(tmp_path)
    return run
