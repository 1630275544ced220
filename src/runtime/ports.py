"""Listening sockets, and how to write their addresses."""

import errno
import os
import random
import socket
from contextlib import suppress

from .errors import CannotRun

# Below the range that the kernel hands to outgoing connections, one of which could otherwise take
# a server's port while it starts, or starts again.
_SPARE_PORTS = range(10_000, 30_000)


def listen(host: str, port: int, flag: str) -> socket.socket:
    """Port 0 takes any that is free. `flag` is how the operator would choose another."""
    for candidate in random.sample(_SPARE_PORTS, 50) if port == 0 else ():
        with suppress(CannotRun):
            return listen(host, candidate, flag)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        everywhere = host == "::" and socket.has_dualstack_ipv6()
        address = socket.getaddrinfo(host, port, family)[0][4]
        return socket.create_server(address, family=family, backlog=2048, dualstack_ipv6=everywhere)
    except socket.gaierror:
        raise CannotRun(f"Cannot listen on {host}: no such address") from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise CannotRun(f"Port {port} is already in use: choose another with {flag}") from None
        reason = os.strerror(error.errno or 0)
        raise CannotRun(f"Cannot listen on {host} port {port}: {reason}") from None


def free_port(host: str, port: int, flag: str) -> int:
    with listen(host, port, flag) as probe:
        return int(probe.getsockname()[1])


def address_of(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(host: str) -> str:
    """The host at which this machine reaches a server that listens on `host`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
