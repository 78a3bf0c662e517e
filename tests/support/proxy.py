"""A TCP proxy on loopback that can stop forwarding, as a broken network or a stuck load balancer does."""

import selectors
import socket
import threading
from contextlib import suppress

from tests.support.processes import free_port


class Proxy:
    """After `cut`, connections stay open and nothing crosses them. `mend` helps only those made from then on."""

    def __init__(self, target_port, port=None):
        self.target_port, self.port = target_port, port or free_port()
        self._is_cut, self._cuts = False, 0
        self._stopped = threading.Event()
        self._sockets = []

    def cut(self):
        self._is_cut = True
        self._cuts += 1

    def mend(self):
        self._is_cut = False

    def __enter__(self):
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._thread.join()
        for each in (self._listener, *self._sockets):
            each.close()

    def _serve(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not self._stopped.is_set():
                for key, _ in selector.select(0.1):
                    if key.fileobj is self._listener:
                        self._accept(selector)
                    elif key.fileobj.fileno() >= 0:
                        self._forward(selector, key.fileobj, *key.data)

    def _accept(self, selector):
        client, _ = self._listener.accept()
        self._sockets.append(client)
        if self._is_cut:
            return
        server = socket.create_connection(("127.0.0.1", self.target_port))
        self._sockets.append(server)
        for source, sink in [(client, server), (server, client)]:
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(source, selectors.EVENT_READ, (sink, self._cuts))

    def _forward(self, selector, source, sink, cuts_before):
        if cuts_before != self._cuts:
            selector.unregister(source)
            return
        with suppress(OSError):
            if data := source.recv(1 << 16):
                sink.sendall(data)
                return
        for each in (source, sink):
            with suppress(KeyError):
                selector.unregister(each)
            each.close()
