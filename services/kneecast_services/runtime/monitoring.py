"""A service's HTTP port: /metrics, /healthz (is the loop turning?) and /readyz (does it reach its servers?)."""

import errno
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import generate_latest

from kneecast.errors import BadInput
from kneecast_services.redaction import redact
from kneecast_services.runtime import metrics

STUCK_AFTER_S = 900
"""A loop that has not turned for this long is stuck. It is three times the longest step, which is a refit."""


class Health:
    def __init__(self, service: str) -> None:
        self.service = service
        metrics.INTERRUPTIONS.labels(service)
        self.report("starting")

    def report(self, problem: str | None) -> None:
        """Say that the loop has turned, and what keeps it from working, if anything."""
        self.problem, self._reported_at = problem, time.monotonic()
        metrics.READY.labels(self.service).set(problem is None)

    @property
    def stuck(self) -> bool:
        return time.monotonic() - self._reported_at > STUCK_AFTER_S


@contextmanager
def monitoring_server(host: str, port: int, healths: Sequence[Health]) -> Iterator[int]:
    """Serve in the background, and give the port."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            problems = {
                "/healthz": [f"{health.service} is stuck" for health in healths if health.stuck],
                "/readyz": [f"{health.service}: {health.problem}" for health in healths if health.problem],
            }
            path = self.path.partition("?")[0]
            if path == "/metrics":
                self._answer(HTTPStatus.OK, generate_latest(metrics.REGISTRY), "version=0.0.4; ")
            elif path in problems:
                status = HTTPStatus.SERVICE_UNAVAILABLE if problems[path] else HTTPStatus.OK
                self._answer(status, redact("\n".join(problems[path] or ["ok"]) + "\n").encode())
            else:
                self._answer(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")

        def _answer(self, status: HTTPStatus, body: bytes, version: str = "") -> None:
            self.send_response(status)
            self.send_header("Content-Type", f"text/plain; {version}charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Scrapes would drown the service's own log."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host.strip("[]"), port), Handler)
    except OSError as error:
        setting = "--metrics-port" if error.errno in (errno.EADDRINUSE, errno.EACCES) else "monitoring.host"
        raise BadInput(f"cannot serve metrics on {host} port {port} ({error.strerror}): set {setting}") from None
    threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
    try:
        yield server.server_address[1]
    finally:
        server.shutdown()
        server.server_close()
