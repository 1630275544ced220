"""A NATS client that sends whatever it is told to, as no library would."""

import json
import socket
import uuid
from urllib.parse import unquote, urlsplit


class Refused(Exception):
    pass


class Wire:
    def __init__(self, url, tls=None):
        parts = urlsplit(url)
        self._socket = socket.create_connection((parts.hostname, parts.port), timeout=10)
        self._lines = self._socket.makefile("rb")
        self.inbox = f"_INBOX.{uuid.uuid4().hex}"
        hello = {"headers": True, "verbose": False, "no_responders": True}
        if parts.username:
            hello |= {"user": unquote(parts.username), "pass": unquote(parts.password)}
        try:
            self._lines.readline()
            if tls:
                self._lines.close()
                self._socket = tls.wrap_socket(self._socket, server_hostname=parts.hostname)
                self._lines = self._socket.makefile("rb")
            self.send(f"CONNECT {json.dumps(hello)}\r\nSUB {self.inbox} 1\r\n".encode())
            self.flush()
        except Exception:
            self.close()
            raise

    def send(self, raw):
        self._socket.sendall(raw)

    def publish(self, subject, body, reply="", headers=b""):
        subject = subject if isinstance(subject, bytes) else subject.encode()
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        verb, sizes = b"PUB", b"%d" % len(body)
        if headers:
            verb, sizes = b"HPUB", b"%d %d" % (len(headers), len(headers) + len(body))
        line = b" ".join(filter(None, (verb, subject, reply.encode(), sizes)))
        self.send(line + b"\r\n" + headers + body + b"\r\n")

    def request(self, subject, body=b"", headers=b""):
        self.publish(subject, body, self.inbox, headers)
        return self.receive()

    def subscribe(self, subject):
        self.send(f"SUB {subject} {uuid.uuid4().hex}\r\n".encode())

    def receive(self):
        """The body of the next message."""
        while not (message := self._next()):
            pass
        return json.loads(message[1] or "null")

    def flush(self):
        """The (subject, body) of each message that arrives before the server's next pong."""
        self.send(b"PING\r\n")
        return list(iter(self._next, None))

    def _next(self):
        while True:
            line = self._lines.readline()
            if not line:
                raise ConnectionError("the server hung up")
            if line.startswith(b"-ERR"):
                raise Refused(line.decode())
            if line.startswith(b"PING"):
                self.send(b"PONG\r\n")
            if line.startswith(b"PONG"):
                return None
            if line.startswith((b"MSG", b"HMSG")):
                words = line.split()
                payload = self._lines.read(int(words[-1]) + 2)[:-2]
                return words[1].decode(), payload[int(words[-2]) if words[0] == b"HMSG" else 0 :]

    def close(self):
        self._lines.close()
        self._socket.close()
