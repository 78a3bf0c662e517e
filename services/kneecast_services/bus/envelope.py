"""The headers in which a message keeps its topic and its time of arrival, when it is copied to another topic."""

import math

from kneecast_services.bus.interface import WholeMessage

TOPIC, ARRIVAL = "kneecast.topic", "kneecast.arrival_s"
CUT_FROM = "kneecast.cut_from_bytes"
"""Marks the start of a message that was too large to copy."""


def original_topic(message: WholeMessage) -> str | None:
    topic = dict(message.headers).get(TOPIC)
    return None if topic is None else topic.decode(errors="replace")


def arrival_s(message: WholeMessage) -> float:
    """When it first reached Kneecast or Kafka, in Unix seconds; NaN if that is not known."""
    try:
        return float(dict(message.headers).get(ARRIVAL, message.timestamp / 1000))
    except (TypeError, ValueError):
        return math.nan
