"""A NATS without atomic batches is refused. A relay makes the real one give an older version."""

import re
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import pytest

from botplane.core.log.connection import Connection
from tests.support.waiting import eventually

REFUSAL = "is NATS 2.11.9, and botplane needs 2.12 or newer"


class Relay(socketserver.ThreadingTCPServer):
    def __init__(self, url, version):
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"nats://127.0.0.1:{self.server_address[1]}"
        self._target = ("127.0.0.1", int(url.rpartition(":")[2]))
        self._version, self._open = version, []

    def become(self, version):
        self._version = version
        _cut(*self._open)

    def finish_request(self, near, _):
        self._open.append(near)
        with suppress(OSError), socket.create_connection(self._target) as far:
            version = b'"version":"%s"' % self._version.encode()
            near.sendall(re.sub(rb'"version":"[^"]*"', version, far.recv(65536)))
            (asking := threading.Thread(target=_pass, args=(near, far))).start()
            _pass(far, near)
            asking.join()


def _pass(source, sink):
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    _cut(source, sink)


def _cut(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


@contextmanager
def posing(url, version):
    with Relay(url, version) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.02,)).start()
        try:
            yield relay
        finally:
            relay.shutdown()
            relay.become(version)


def test_it_is_refused_on_a_reconnect_at_the_start_and_by_backup_and_restore(new_server, nats_url):
    with posing(nats_url, "2.12.0") as relay:
        server = new_server(BOTPLANE_NATS_URL=relay.url).start()
        file = str(server.home / "backup")
        assert server.cli("backup", file).returncode == 0

        relay.become("2.11.9")
        eventually(lambda: REFUSAL in server.anyone.get("/api/v1/ready").text)
        refused = server.admin.put("/api/v1/bots/b")
        assert (refused.status_code, REFUSAL in refused.text) == (503, True)
        eventually(lambda: REFUSAL in server.output)
        relay.become("2.12.1")
        eventually(lambda: server.admin.put("/api/v1/bots/b").status_code == 200)

        server.stop()
        relay.become("2.11.9")
        for command in (["up"], ["backup", f"{file}-2"], ["restore", file]):
            result = server.cli(*command)
            assert (result.returncode, REFUSAL in result.stderr) == (1, True), result.stderr


@pytest.mark.parametrize("version", ["2.12.0-RC.1", "2.100.0", "3.0.0"])
async def test_of_several_servers_one_that_is_new_enough_is_chosen(nats_url, version):
    with posing(nats_url, "2.9.25") as old, posing(nats_url, version) as new:
        connection = await Connection.open([*[old.url] * 20, new.url])
        await connection.close()
    assert connection.url == new.url
