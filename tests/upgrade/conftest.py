"""The earlier releases, installed from the repository's own history beside the dependencies that are already here."""

import json
import subprocess
import sys
import tarfile

import pytest

from tests.support import require_program
from tests.support.processes import ROOT, environment

FIRST_RELEASE, SECOND_RELEASE = "236bea5", "496792b"

_RUN_EACH = """
import json, sys
from kneecast_services.cli.app import main
for arguments in json.loads(sys.argv[1]):
    try:
        main(arguments)
    except SystemExit as stopped:
        assert not stopped.code, arguments
"""


class Release:
    """Runs Python with the release in `folder` first on its path; with no folder, this checkout."""

    def __init__(self, folder=None):
        self.folder = folder
        self.variables = {"PYTHONPATH": str(folder)} if folder else {}

    def given(self, env):
        """The variables for one of this release's workers, less the settings that came after it."""
        return {name: value for name, value in env.items() if name != "KNEECAST_TOPICS__MQTT"} | self.variables

    def python(self, *arguments, cwd=None):
        command, env = [sys.executable, *map(str, arguments)], environment(**self.variables)
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    def manual(self, page):
        with tarfile.open(self.folder.with_name("source.tar")) as source:
            return source.extractfile(f"source/docs/{page}").read().decode()

    def kneecast(self, *commands, cwd=None):
        """Run several commands in one process, since starting is most of their cost."""
        return self.python("-c", _RUN_EACH, json.dumps([list(map(str, each)) for each in commands]), cwd=cwd)


@pytest.fixture(scope="session")
def present():
    return Release()


def install(commit, folder):
    archive = [require_program("git"), "archive", "--prefix=source/", "--output", folder / "source.tar", commit]
    if subprocess.run(archive, cwd=ROOT, capture_output=True).returncode:
        pytest.skip(f"this copy of the repository lacks the history that holds {commit}")
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", folder / "lib"]
    Release().python("-m", "pip", "install", *options, folder / "source.tar")
    release = Release(folder / "lib")
    where = release.python("-c", "import kneecast, kneecast_services as s; print(kneecast.__file__, s.__file__)")
    assert where.count(str(folder)) == 2
    return release


@pytest.fixture(scope="session")
def first(tmp_path_factory):
    return install(FIRST_RELEASE, tmp_path_factory.mktemp("first-release"))


@pytest.fixture(scope="session")
def second(tmp_path_factory):
    return install(SECOND_RELEASE, tmp_path_factory.mktemp("second-release"))


@pytest.fixture(scope="session")
def made_by_first(first, tmp_path_factory):
    """A folder with a simulated `fleet`, a `store.db` that has a model and forecasts, and that model's file."""
    folder = tmp_path_factory.mktemp("made-by-first")
    store = ["--store", "store.db"]
    first.kneecast(
        ["simulate", "--out", "fleet", "--cells", 8, "--sample-interval-s", 300],
        ["import", "fleet", *store],
        ["train", *store],
        ["models", "export", 1, "model.kneecast", *store],
        ["forecast", *store],
        cwd=folder,
    )
    return folder
