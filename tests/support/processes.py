"""Starting, watching and stopping processes of our own."""

import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
KNEECAST = [sys.executable, "-m", "kneecast_services"]


def missing(what):
    """Skip the test, or fail it where every server is meant to be installed."""
    if os.environ.get("REQUIRE_SERVERS"):
        pytest.fail(f"{what}, and REQUIRE_SERVERS is set")
    pytest.skip(what)


def require_program(name, *folders):
    """The path of a program on PATH or in one of the folders."""
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
    return shutil.which(name, path=path) or missing(f"{name} is not installed")


def _own_ports():
    """Below those that the system gives to outgoing connections, and apart from the other test workers'."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = list(range(20_000 + worker, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))))
    random.Random(os.getpid()).shuffle(ports)
    return iter(ports)


_PORTS = _own_ports()


def free_port():
    """A port that stays free while its server starts, or is stopped for a while."""
    for port in _PORTS:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no free port is left")


def wait_until(condition, what="the condition", timeout_s=90, every_s=0.1):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(every_s)
    return value


def environment(**variables):
    """Our environment without the user's own Kneecast settings."""
    return {name: value for name, value in os.environ.items() if not name.startswith("KNEECAST_")} | variables


def run_kneecast(*arguments, check=True, env=None, cwd=None, timeout_s=300):
    """Run the program to its end. No run may show a traceback."""
    command = [*KNEECAST, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment(**(env or {})), cwd=cwd, timeout=timeout_s
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


class Process:
    """A background process that logs to a file, and can be started again after it was stopped."""

    def __init__(self, command, log, env=None, **options):
        self.command, self.log, self.env, self.options = list(map(str, command)), Path(log), env or {}, options
        self.process = None

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, env=environment(**self.env), **self.options
            )
        return self

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def send(self, number):
        self.process.send_signal(number)

    def stop(self, number=signal.SIGTERM, timeout_s=30):
        """Returns the exit code."""
        if self.running:
            self.send(number)
            self.send(signal.SIGCONT)
            try:
                self.process.wait(timeout_s)
            except subprocess.TimeoutExpired:
                self.process.kill()
        return self.process.wait() if self.process else None

    def output(self):
        return self.log.read_text(errors="replace")

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
