"""The pages and the JSON API. They only read, but for the acknowledging of alerts."""

from kneecast_services.web.server import serve

__all__ = ["serve"]
