"""Keeps services running: through outages and takeovers, until a signal says stop."""

import logging
import signal
import threading
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Protocol

from kneecast.errors import KneecastError, Unavailable
from kneecast_services.checkpoints import Fenced
from kneecast_services.runtime import metrics
from kneecast_services.runtime.monitoring import Health, monitoring_server
from kneecast_services.settings import Settings
from kneecast_services.store import Store, open_store

log = logging.getLogger(__name__)

_IDLE_S = 0.2
"""A service that had no work waits this long before it looks again."""
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.25, 5.0
"""After an outage or a takeover, the wait before each new try doubles from the first of these to the second."""


class Service(Protocol):
    """One that goes on although a server is away may have a `problem` that says so."""

    def step(self) -> bool:
        """Do a bounded piece of work, and say whether there was any."""

    def finish(self) -> None:
        """Save what a restart would otherwise have to do again."""

    def close(self) -> None: ...


Start = Callable[[Store, threading.Event], Service]
"""Makes a service. The event is set when it should stop."""


def run_services(settings: Settings, services: Mapping[str, Start], port: int) -> bool:
    """Block until SIGTERM or SIGINT, or until a service fails for good. Returns whether all went well."""
    stop, failed = threading.Event(), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())

    def run(health: Health) -> None:
        try:
            _keep_running(settings, services[health.service], health, stop)
        except Exception as error:
            log.error("%s cannot go on: %s", health.service, error, exc_info=not isinstance(error, KneecastError))
            failed.set()
        stop.set()

    healths = [Health(name) for name in services]
    with monitoring_server(settings.monitoring.host, port, healths) as bound_port:
        log.info("started", extra={"metrics_port": bound_port})
        threads = [threading.Thread(target=run, args=(health,), name=health.service) for health in healths]
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(_IDLE_S)  # a signal that lands on another thread is handled only when this one wakes
    log.info("stopped")
    return not failed.is_set()


def _keep_running(settings: Settings, start: Start, health: Health, stop: threading.Event) -> None:
    wait_s = _FIRST_WAIT_S
    while not stop.is_set():
        try:
            with open_store(settings, create=True) as store, closing(start(store, stop)) as service:
                while not stop.is_set():
                    busy = service.step()
                    problem = getattr(service, "problem", None)
                    if health.problem and not problem:
                        log.info("%s is ready", health.service)
                    health.report(problem)
                    if not busy:
                        wait_s = _FIRST_WAIT_S
                        stop.wait(_IDLE_S)
                service.finish()
        except (Unavailable, Fenced) as error:
            log.warning("%s; %s will try again", error, health.service)
            health.report(str(error))
            metrics.INTERRUPTIONS.labels(health.service).inc()
            stop.wait(wait_s)
            wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
