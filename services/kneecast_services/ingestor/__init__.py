"""The ingestor: from the telemetry, capacity and cells topics to the store."""

from kneecast_services.ingestor.service import Ingestor

__all__ = ["Ingestor"]
