"""Work that one process at a time should do, and that another takes over if it dies or freezes.

A lease runs out by NATS's clock. Its holder stops a little sooner by its own, so the two
clocks need not agree.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial

import structlog
from prometheus_client import CollectorRegistry, Gauge

from ..errors import Unavailable, WriteConflict
from .log import Log
from .shared import SHARED, SharedValue, SharedValues, shared_subject

logger = structlog.get_logger()

LEASE_SECONDS = 8
_MARGIN_SECONDS = 1
_RENEW_SECONDS = 2
_RETRY_SECONDS = 0.5


Claim = Callable[[float], Awaitable[None]]
"""Records that the lease is ours for so many seconds, or with 0 that it is free."""


class _Taken(Unavailable):
    def __init__(self) -> None:
        super().__init__("Another process holds the lease")


async def holding(
    claim: Claim, work: Callable[[], Awaitable[None]], *, exclusive: bool = True
) -> None:
    """Wait for the lease, and run `work`. If the lease is lost, cancel it and raise.

    One that is not `exclusive` is this process's own, which no other can take. So it is lost if
    a renewal fails, but not if one is merely late.
    """
    until = await _acquire(claim)
    keeping = asyncio.create_task(_keep(claim, until) if exclusive else _keep_own(claim))
    working = asyncio.ensure_future(work())
    try:
        await asyncio.wait([keeping, working], return_when=asyncio.FIRST_COMPLETED)
        (working if working.done() else keeping).result()
    finally:
        keeping.cancel()
        working.cancel()
        await asyncio.gather(keeping, working, return_exceptions=True)
        with suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(claim(0), 1)


async def _acquire(claim: Claim) -> float:
    while True:
        with suppress(_Taken):
            return await _renew(claim)
        await asyncio.sleep(_RETRY_SECONDS * 2)


async def _keep(claim: Claim, until: float) -> None:
    pause: float = _RENEW_SECONDS
    with suppress(TimeoutError):
        async with asyncio.timeout_at(until) as deadline:
            while True:
                await asyncio.sleep(pause)
                try:
                    deadline.reschedule(await _renew(claim))
                    pause = _RENEW_SECONDS
                except Unavailable:
                    pause = _RETRY_SECONDS
    raise Unavailable("A lease could not be renewed in time")


async def _keep_own(claim: Claim) -> None:
    while True:
        await asyncio.sleep(_RENEW_SECONDS)
        await claim(LEASE_SECONDS)


async def _renew(claim: Claim) -> float:
    """Gives the time until which it is safe to act."""
    until = asyncio.get_running_loop().time() + LEASE_SECONDS - _MARGIN_SECONDS
    await claim(LEASE_SECONDS)
    return until


class Leases:
    """Leases with a name, for which all processes compete."""

    def __init__(self, log: Log, registry: CollectorRegistry | None = None) -> None:
        self._log = log
        self._shared = SharedValues(log)
        self._me = secrets.token_hex(8)
        self._held = Gauge("botplane_lease_held", "1 while held here", ["lease"], registry=registry)

    async def hold(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        held = self._held.labels(name)

        async def work_as_holder() -> None:
            logger.info("lease taken", lease=name)
            with held.track_inprogress():
                await work()

        await holding(partial(self._claim, shared_subject("lease", name)), work_as_holder)

    async def _claim(self, subject: str, seconds: float) -> None:
        found, seq = await self._shared.load(subject)
        if found and found.event.value not in (None, self._me):
            age = (await self._log.head(SHARED)).now - found.time
            if age < timedelta(seconds=LEASE_SECONDS):
                raise _Taken
        holder = SharedValue(value=self._me if seconds else None)
        try:
            await self._log.append(subject, [holder], expect=seq)
        except WriteConflict:
            raise _Taken from None
