"""Listening, and stopping cleanly."""

import logging
import os
import signal
import socket
import sys
import threading
from contextlib import suppress

import uvicorn

from kneecast.errors import BadInput, Unavailable
from kneecast_services.settings import Settings
from kneecast_services.store import Store, open_store
from kneecast_services.web.access import check_exposure
from kneecast_services.web.app import create_app

log = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    """Serve the store until SIGINT or SIGTERM. It is made if it is new, since the page may start before the services.

    Raises BadInput if the address is taken, or is beyond loopback and there is no token.
    """
    check_exposure(settings.web.host, settings.web.token)
    with open_store(settings, create=True) as store, _listen(settings.web.host, settings.web.port) as listener:
        server = _server(settings, store, listener)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # uvicorn raises it again once it has stopped
        with suppress(KeyboardInterrupt):
            server.run([listener])


class WebService:
    """The same, as one of several services in a process."""

    def __init__(self, settings: Settings, store: Store) -> None:
        check_exposure(settings.web.host, settings.web.token)
        self._listener = _listen(settings.web.host, settings.web.port)
        self._server = _server(settings, store, self._listener)
        self._thread = threading.Thread(target=self._server.run, args=([self._listener],))
        self._thread.start()

    def step(self) -> bool:
        if not self._thread.is_alive():
            raise Unavailable("the web server has stopped")
        return False

    def finish(self) -> None:
        """It has nothing to save."""

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()
        self._listener.close()


def _server(settings: Settings, store: Store, listener: socket.socket) -> uvicorn.Server:
    host = settings.web.host
    address = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
    if sys.stderr.isatty() or not log.isEnabledFor(logging.INFO):
        print(f"Serving {address} (Ctrl+C stops)", file=sys.stderr, flush=True)
    else:
        log.info("serving %s", address)
    app = create_app(store, settings)
    return uvicorn.Server(
        uvicorn.Config(app, log_config=None, log_level="warning", server_header=False, timeout_graceful_shutdown=10)
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise BadInput(f"cannot listen on {host} port {port} ({cause}); choose another --host or --port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or small answers wait 40 ms for an ACK
    return listener
