"""Structured logs: one JSON object a line, on standard error, without secrets."""

import json
import logging
from datetime import UTC, datetime

from kneecast_services.redaction import redact

_STANDARD = {*logging.makeLogRecord({}).__dict__, "message", "asctime", "color_message"}


class JsonFormatter(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            "logger": record.name,
            "message": redact(record.getMessage()),
        }
        extras = {name: value for name, value in record.__dict__.items() if name not in _STANDARD}
        if record.exc_info:
            extras["traceback"] = self.formatException(record.exc_info)
        return json.dumps(
            entry | {name: v if isinstance(v, int | float) else redact(str(v)) for name, v in extras.items()}
        )


def configure(service: str, level: str) -> None:
    """Send all logs of this process to standard error as JSON."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(service))
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.captureWarnings(True)
    # kafka-python logs every retry of every connection; the services say once what is wrong.
    logging.getLogger("kafka").setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
    logging.getLogger("alembic").setLevel(logging.WARNING)
