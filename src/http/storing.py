"""What a state, a report or a signal must pass before it is stored."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, IPv6Network

from prometheus_client import CollectorRegistry, Counter
from starlette.requests import HTTPConnection

from ..core.errors import NoRoom, OverRate
from ..core.reserve import Reserve
from .plane import Plane
from .quotas import ByteQuota

STORAGE_REFUSALS = {429: "The sender has stored too much", 507: "The disk is nearly full"}

_MESSAGE_OVERHEAD = 200  # a subject, headers, and NATS's own record


class Admission:
    def __init__(self, reserve: Reserve, quota: ByteQuota, registry: CollectorRegistry) -> None:
        self._reserve = reserve
        self._quota = quota
        refusals = Counter(
            "botplane_storage_refusals",
            "States, reports and signals that were refused",
            ["reason"],
            registry=registry,
        )
        self._for_room, self._for_rate = refusals.labels("full"), refusals.labels("rate")

    @asynccontextmanager
    async def storing(self, sender: str, name: str, size: int) -> AsyncIterator[None]:
        """Raises `NoRoom` or `OverRate`. If the block fails, the sender has spent nothing.

        `sender` is what the client cannot choose, and `name` what it calls itself, if anything.
        """
        size += _MESSAGE_OVERHEAD
        try:
            await self._reserve.admit(size)
        except NoRoom:
            self._for_room.inc()
            raise
        try:
            if wait := await self._quota.spend(sender, name, size):
                self._for_rate.inc()
                raise OverRate(
                    "Storage rate exceeded: this is more than BOTPLANE_STORAGE_BYTES_PER_DAY "
                    "allows one bot or agent",
                    wait,
                )
            try:
                yield
            except Exception:
                self._quota.refund(sender, name, size)
                raise
        finally:
            self._reserve.release(size)


def machine_of(plane: Plane, request: HTTPConnection) -> str:
    """Its address. With IPv6, one machine may use any address of its network."""
    return _machine(plane.auth.address(request))


@lru_cache(maxsize=1024)
def _machine(address: IPv4Address | IPv6Address | None) -> str:
    if isinstance(address, IPv6Address):
        return str(IPv6Network((int(address), 64), strict=False))
    return str(address)
