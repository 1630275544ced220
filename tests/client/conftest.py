import socket
import threading
from contextlib import suppress
from dataclasses import replace

import pytest

from botplane.client import Config
from tests.support.signals import SignalServer

BUSY = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class Relay:
    """The network between a bot and botplane. `mode` applies to connections from then on."""

    def __init__(self, url):
        self._target = ("127.0.0.1", int(url.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.mode = "open"
        self.loses = lambda answer: False
        self.connections = 0
        self._sockets = []
        self._accepting = threading.Thread(target=self._accept, daemon=True)
        self._accepting.start()

    def switch(self, mode):
        """open, reset, silent or busy. Whatever is connected is cut."""
        self.mode = mode
        _cut(*self._sockets)

    def close(self):
        _cut(self._listener)
        self._accepting.join(10)
        _cut(*self._sockets)
        for each in (self._listener, *self._sockets):
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                self._sockets.append(near := self._listener.accept()[0])
                self.connections += 1
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near):
        with suppress(OSError):
            if self.mode == "silent":
                return
            if self.mode == "busy":
                near.recv(65536)
                near.sendall(BUSY)
            if self.mode == "open":
                with socket.create_connection(self._target) as far:
                    threading.Thread(target=self._pass, args=(near, far), daemon=True).start()
                    self._pass(far, near, answers=True)
        _cut(near)

    def _pass(self, source, sink, answers=False):
        with suppress(OSError):
            while (data := source.recv(65536)) and not (answers and self.loses(data)):
                sink.sendall(data)
        _cut(source, sink)


def _cut(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def signal_server(tmp_path_factory):
    with SignalServer(tmp_path_factory.mktemp("client"), BOTPLANE_BASELINE_MODEL="true") as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture
def config(signal_server):
    return Config(
        url=signal_server.url,
        nats_url=signal_server.nats_url(),
        api_key="",
        ingest_token=signal_server.secrets["BOTPLANE_INGEST_TOKEN"],
        submit_token=signal_server.secrets["AUTH_TOKEN_SUBMIT"],
        read_token=signal_server.secrets["AUTH_TOKEN_READ"],
    )


@pytest.fixture
def relay(signal_server):
    relay = Relay(signal_server.url)
    yield relay
    relay.close()


@pytest.fixture
def relayed(config, relay):
    return replace(config, url=relay.url)
