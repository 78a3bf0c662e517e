"""`kneecast run`"""

import logging
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from kneecast.errors import BadInput
from kneecast_services.bus import Bus, open_bus
from kneecast_services.cli import options
from kneecast_services.runtime import logs, metrics
from kneecast_services.runtime.runner import Start, run_services
from kneecast_services.settings import Input, Settings, load_settings
from kneecast_services.store import Store
from kneecast_services.store.progress.bus import StoreBus


class Name(StrEnum):
    INGESTOR = "ingestor"
    TRAINER = "trainer"
    FORECASTER = "forecaster"
    MQTT = "mqtt"
    ALL = "all"


def command(
    service: Annotated[Name, typer.Argument(help="Which service to run.")],
    store: options.Store = None,
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    metrics_port: Annotated[int | None, typer.Option(help="The port of /metrics, /healthz and /readyz.")] = None,
    web: Annotated[bool, typer.Option("--web", help="Serve the web page too, as `kneecast serve` does.")] = False,
    config: options.Config = None,
) -> None:
    """Run a service until SIGTERM. While a server is unreachable it says so, and waits."""
    settings = load_settings(config, store=store, kafka=kafka, redis=redis, monitoring={"port": metrics_port})
    logs.configure(service, settings.log_level)
    starts = _starts(service, settings)
    if web:
        from kneecast_services.web.server import WebService

        starts["web"] = lambda store, _: WebService(settings, store)
    port = settings.monitoring.port
    # The forecaster's matrices are small: threads only spin. Run more forecasters instead.
    with threadpool_limits(1 if service is Name.FORECASTER else None):
        if not run_services(settings, starts, metrics.DEFAULT_PORTS[service] if port is None else port):
            raise typer.Exit(1)


def _starts(service: Name, settings: Settings) -> dict[str, Start]:
    """Only what these services need is imported: an ingestor does without scikit-learn."""
    starts: dict[str, Start] = {}
    from_mqtt = [source for source in settings.inputs if source.mqtt]
    if service is Name.MQTT and not from_mqtt:
        raise BadInput("no source has an MQTT broker: set sources.NAME.mqtt.url")
    if not settings.kafka and service in (Name.ALL, Name.INGESTOR):
        for name in (name for name, source in settings.sources.items() if not source.mqtt):
            raise BadInput(f"sources.{name} is a topic of Kafka: give its address with --kafka or KNEECAST_KAFKA")
    if not settings.kafka and not from_mqtt and service in (Name.ALL, Name.FORECASTER):
        logging.getLogger(__name__).warning("no Kafka is set: working from the store alone, and publishing nothing")

    if service is Name.INGESTOR or (service is Name.ALL and (settings.kafka or from_mqtt)):
        from kneecast_services.ingestor import Ingestor

        bus_in = _bus_in(settings)
        starts["ingestor"] = lambda store, _: Ingestor(settings, store, bus_in(store))
    if service in (Name.TRAINER, Name.ALL):
        from kneecast_services.trainer import Trainer

        starts["trainer"] = lambda store, stop: Trainer(settings, store, stop)
    if service in (Name.FORECASTER, Name.ALL):
        from kneecast_services.forecaster import Forecaster

        starts["forecaster"] = lambda store, _: Forecaster(
            settings, store, open_bus(settings) if settings.kafka else None
        )
    if service in (Name.MQTT, Name.ALL):
        starts |= {source.reader_name: _reader_of(source, _bus_in(settings)) for source in from_mqtt}
    return starts


def _reader_of(source: Input, bus_in: Callable[[Store], Bus]) -> Start:
    from kneecast_services.mqtt import MqttReader

    return lambda store, _: MqttReader(source, bus_in(store))


def _bus_in(settings: Settings) -> Callable[[Store], Bus]:
    """Kafka's bus outlasts an outage, since it remembers the sizes that were refused."""
    if settings.is_small_site:
        return lambda store: StoreBus(store.database, settings.topics.dead_letters)
    bus = open_bus(settings)
    return lambda _: bus
