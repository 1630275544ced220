"""Work that one process at a time should do, and that another takes over if it dies or freezes.

A lease runs out by the broker's clock. Its holder stops a little sooner by its own, so the two
clocks need not agree.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta

import structlog
from prometheus_client import CollectorRegistry, Gauge

from ..events.errors import Overtaken, Unavailable
from ..events.log import Log
from ..events.shelf import SHELF, Shelf, Shelved, shelf_subject

logger = structlog.get_logger()

LEASE_SECONDS = 8
_MARGIN_SECONDS = 1
_RENEW_SECONDS = 2
_RETRY_SECONDS = 0.5


class _Taken(Unavailable):
    def __init__(self) -> None:
        super().__init__("Another process holds the lease")


class Leases:
    def __init__(self, log: Log, registry: CollectorRegistry | None = None) -> None:
        self._log = log
        self._shelf = Shelf(log)
        self._me = secrets.token_hex(8)
        self._held = Gauge("botplane_lease_held", "1 while held here", ["lease"], registry=registry)

    async def hold(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        """Wait for the lease, and run `work`. If the lease is lost, cancel it and raise."""
        subject, held = shelf_subject("lease", name), self._held.labels(name)
        keeping = asyncio.create_task(self._keep(subject, await self._acquire(subject)))
        working = asyncio.ensure_future(work())
        logger.info("lease taken", lease=name)
        try:
            with held.track_inprogress():
                await asyncio.wait([keeping, working], return_when=asyncio.FIRST_COMPLETED)
            (working if working.done() else keeping).result()
        finally:
            keeping.cancel()
            working.cancel()
            await asyncio.gather(keeping, working, return_exceptions=True)
            with suppress(Unavailable, TimeoutError):
                await asyncio.wait_for(self._claim(subject, None), 1)

    async def _acquire(self, subject: str) -> float:
        while True:
            with suppress(_Taken):
                return await self._claim(subject, self._me)
            await asyncio.sleep(_RETRY_SECONDS * 2)

    async def _keep(self, subject: str, until: float) -> None:
        pause: float = _RENEW_SECONDS
        with suppress(TimeoutError):
            async with asyncio.timeout_at(until) as deadline:
                while True:
                    await asyncio.sleep(pause)
                    try:
                        deadline.reschedule(await self._claim(subject, self._me))
                        pause = _RENEW_SECONDS
                    except Unavailable:
                        pause = _RETRY_SECONDS
        raise Unavailable("A lease could not be renewed in time")

    async def _claim(self, subject: str, holder: str | None) -> float:
        """Write `holder`, unless the lease is another's. Gives the time until which it is safe."""
        until = asyncio.get_running_loop().time() + LEASE_SECONDS - _MARGIN_SECONDS
        found, seq = await self._shelf.load(subject)
        if found and found.event.value not in (None, self._me):
            age = (await self._log.head(SHELF)).now - found.time
            if age < timedelta(seconds=LEASE_SECONDS):
                raise _Taken
        try:
            await self._log.append(subject, [Shelved(value=holder)], expect=seq)
        except Overtaken:
            raise _Taken from None
        return until
