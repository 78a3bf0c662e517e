"""`kneecast run`"""

import logging
from enum import StrEnum
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from kneecast_services.bus import open_bus
from kneecast_services.cli import options
from kneecast_services.runtime import logs, metrics
from kneecast_services.runtime.runner import Start, run_services
from kneecast_services.settings import Settings, load_settings


class Name(StrEnum):
    INGESTOR = "ingestor"
    TRAINER = "trainer"
    FORECASTER = "forecaster"
    ALL = "all"


def command(
    service: Annotated[Name, typer.Argument(help="Which service to run.")],
    store: options.Store = None,
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    metrics_port: Annotated[int | None, typer.Option(help="The port of /metrics, /healthz and /readyz.")] = None,
    config: options.Config = None,
) -> None:
    """Run a service until SIGTERM. While a server is unreachable it says so, and waits."""
    settings = load_settings(config, store=store, kafka=kafka, redis=redis, monitoring={"port": metrics_port})
    logs.configure(service, settings.log_level)
    names = [name for name in Name if name is not Name.ALL] if service is Name.ALL else [service]
    if not settings.kafka and service in (Name.ALL, Name.FORECASTER):
        logging.getLogger(__name__).warning("no Kafka is set: working from the store alone, and publishing nothing")
        names = [name for name in names if name is not Name.INGESTOR]
    starts = {name.value: _starter(name, settings) for name in names}
    port = settings.monitoring.port
    # The forecaster's matrices are small: threads only spin. Run more forecasters instead.
    with threadpool_limits(1 if service is Name.FORECASTER else None):
        if not run_services(settings, starts, metrics.DEFAULT_PORTS[service] if port is None else port):
            raise typer.Exit(1)


def _starter(name: Name, settings: Settings) -> Start:
    """Only what this service needs is imported: an ingestor does without scikit-learn."""
    if name is Name.TRAINER:
        from kneecast_services.trainer import Trainer

        return lambda store, stop: Trainer(settings, store, stop)
    if name is Name.FORECASTER:
        from kneecast_services.forecaster import Forecaster

        return lambda store, _: Forecaster(settings, store, open_bus(settings) if settings.kafka else None)
    from kneecast_services.ingestor import Ingestor

    bus = open_bus(settings)
    return lambda store, _: Ingestor(settings, store, bus)
