"""The MQTT reader: from a source's broker to the topic that the ingestors read."""

from kneecast_services.mqtt.service import MqttReader
from kneecast_services.mqtt.subscription import Subscription

__all__ = ["MqttReader", "Subscription"]
