"""Kneecast as a user installs it, run far from the checkout."""

import os
import re
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.support.processes import ROOT, environment


def test_the_demo_runs_from_a_built_wheel(tmp_path):
    """The dependencies are borrowed from this environment, so that nothing is downloaded."""
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", tmp_path / "site", wheel]
    subprocess.run(install, check=True, capture_output=True)
    # -S keeps Python from reading the .pth file through which the checkout is installed.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    demo = [sys.executable, "-S", tmp_path / "site" / "bin" / "kneecast", "demo"]
    done = subprocess.run(demo, cwd=tmp_path, env=environment(PYTHONPATH=path), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Simulated data." in done.stdout
    assert "buses of 96 cells" in done.stderr
    for answer in ("self-discharge in cell bus-07-m05-c07", "imbalance", "past its knee", "Advice", "To replace by"):
        assert answer in done.stdout
    [store] = re.findall(r"export KNEECAST_STORE=(.*)", done.stdout)
    variables = environment(PYTHONPATH=path, KNEECAST_STORE=store)
    for command, answer in (("alerts list", "self_discharge"), ("energy --by site", "harbour")):
        assert answer in subprocess.check_output([*demo[:-1], *command.split()], env=variables, text=True)


@pytest.mark.parametrize(
    ("platform", "needs_numba"), [("manylinux_2_28_x86_64", True), ("musllinux_1_2_x86_64", False)]
)
def test_numba_is_asked_for_only_where_it_has_a_wheel(tmp_path, monkeypatch, platform, needs_numba):
    monkeypatch.setattr("packaging.tags.platform_tags", lambda: [platform])
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        [metadata] = (archive.read(name) for name in archive.namelist() if name.endswith("/METADATA"))
    assert b"Requires-Dist: numpy" in metadata
    assert (b"Requires-Dist: numba" in metadata) == needs_numba


def test_the_library_does_not_import_the_services():
    files = list((ROOT / "shared").rglob("*.py"))
    assert files
    assert [
        file
        for file in files
        if re.search(r"(import|from) (kneecast_services|sqlalchemy|kafka|redis)\b", file.read_text())
    ] == []
