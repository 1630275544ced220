"""An HTTP load generator that is cheap enough to share two cores with what it measures."""

import asyncio
import re
import time
from collections.abc import Iterator
from urllib.parse import urlsplit

import uvloop

from tests.support.server import Server

_LENGTH = re.compile(rb"content-length: (\d+)")


def request(method: str, path: str, headers: dict[str, str], body: bytes = b"") -> bytes:
    fields = {"Host": "localhost", "Content-Length": len(body), **headers}
    lines = [f"{method} {path} HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items())]
    return "\r\n".join(lines).encode() + b"\r\n\r\n" + body


def rate(url: str, requests: Iterator[bytes], connections: int = 32, seconds: float = 2) -> float:
    """Successful requests a second. Any other answer ends the benchmark."""
    address = urlsplit(url)

    async def client(deadline: float) -> int:
        reader, writer = await asyncio.open_connection(address.hostname, address.port)
        answered = 0
        while time.perf_counter() < deadline:
            writer.write(next(requests))
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(_LENGTH.findall(head)[0]))
            assert head.startswith(b"HTTP/1.1 2"), head + body
            answered += 1
        writer.close()
        return answered

    async def run() -> float:
        started = time.perf_counter()
        counts = await asyncio.gather(*(client(started + seconds) for _ in range(connections)))
        return sum(counts) / (time.perf_counter() - started)

    return uvloop.run(run())


def settled_rate(server: Server, requests: Iterator[bytes]) -> float:
    """Leaves the projectors no backlog, which would slow whatever is measured next."""
    measured = rate(server.url, requests)
    server.settle()
    return measured
