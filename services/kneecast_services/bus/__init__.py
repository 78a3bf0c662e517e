"""The message bus: Kafka, or a stand-in within one process."""

from typing import TYPE_CHECKING

from kneecast.errors import BadInput
from kneecast_services.bus.interface import Bus, Consumer, Message, Partition, Producer, WholeMessage
from kneecast_services.settings import Settings

if TYPE_CHECKING:
    from kneecast_services.bus.kafka import KafkaBus

__all__ = ["Bus", "Consumer", "Message", "Partition", "Producer", "WholeMessage", "open_bus"]


def open_bus(settings: Settings) -> "KafkaBus":
    """The Kafka cluster in the settings. Nothing connects until it is used."""
    from kneecast_services.bus.kafka import KafkaBus  # commands that work on files must not wait for the client to load

    if not settings.kafka:
        raise BadInput("this needs Kafka: give its address with --kafka HOST:PORT or KNEECAST_KAFKA")
    return KafkaBus(settings.kafka, settings.kafka_options, settings.topics)
