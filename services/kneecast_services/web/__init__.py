"""The web page and its read-only JSON API."""

from kneecast_services.web.server import serve

__all__ = ["serve"]
