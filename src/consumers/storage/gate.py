"""Bounds the reports that agents publish straight into the log.

NATS cannot tell one agent from another, so together they have one allowance, which NATS enforces
as the stream's `max_bytes`. When that runs out, or space does, the gate closes and the relay takes
the reports instead. It is slower, but refuses only the offender.
"""

import asyncio
import time
from dataclasses import dataclass

from ...core.log import gates
from ...core.log.connection import Json, NatsRefused
from ...core.log.gates import LEAST_HEADROOM
from ...core.log.log import Log
from ...core.reserve import Reserve
from ...events.jobs import JOBS, MAX_REPORT_BYTES
from .relay import Relay

_LOOK_SECONDS = 0.25
_CALM_SECONDS = 10
_RETRY_SECONDS = 60
_SHARE_OF_SPARE = 1 / 8  # a small report takes several times its size in the tables


@dataclass(frozen=True)
class _Look:
    config: Json
    size: int
    growth: int
    """Since the look before."""

    @property
    def headroom(self) -> float:
        limit: int = self.config["max_bytes"]
        return limit - self.size if limit > 0 else float("inf")


class ReportGate:
    def __init__(
        self, log: Log, reserve: Reserve, relay: Relay, per_second: float, burst: int
    ) -> None:
        """A rate of 0 is no limit."""
        self._log = log
        self._reserve = reserve
        self._relay = relay
        self._per_second = per_second
        self._burst = self._allowance = float(burst)
        self._size: int | None = None
        self._looked_at = time.monotonic()

    async def run(self) -> None:
        self._size = None
        look = await self._look()
        if gates.is_closed(JOBS, look.config):
            await self._relay_until_calm()
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if not await self._keep_open(await self._look()):
                await gates.close(self._log.connection, JOBS)
                await self._relay_until_calm()

    async def _look(self) -> _Look:
        found = await gates.info(self._log.connection, JOBS)
        size, now = found["state"]["bytes"], time.monotonic()
        growth = 0 if self._size is None else max(0, size - self._size)
        self._allowance += self._per_second * (now - self._looked_at)
        self._allowance = min(self._burst, self._allowance)
        self._size, self._looked_at = size, now
        return _Look(found["config"], size, growth)

    def _wanted(self) -> int:
        """The headroom that the stream should have."""
        if self._reserve.full:
            return 0
        return int(min(self._allowance, self._reserve.spare() * _SHARE_OF_SPARE))

    async def _keep_open(self, look: _Look) -> bool:
        """Moves the limit along. False if the gate has to close."""
        if self._per_second:
            self._allowance = max(0, self._allowance - look.growth)
            if self._allowance < LEAST_HEADROOM:
                self._relay.note_excess("")
        wanted = self._wanted()
        if gates.is_closed(JOBS, look.config) or wanted < LEAST_HEADROOM:
            return False
        if look.headroom < MAX_REPORT_BYTES:
            return False
        if look.headroom > min(2 * wanted, self._allowance + MAX_REPORT_BYTES):
            return _is_still(look, wanted) and await self._set(look, wanted, closed=False)
        headroom = wanted if look.headroom < 0.75 * wanted else int(look.headroom)
        return await self._set(look, headroom, closed=False)

    async def _relay_until_calm(self) -> None:
        """Opens the gate at the end. For an instant then, nobody listens on its subjects."""
        not_before = 0.0
        async with self._relay.running() as check_relay:
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                check_relay()
                look, wanted = await self._look(), self._wanted()
                if not gates.is_closed(JOBS, look.config):
                    await gates.close(self._log.connection, JOBS)
                elif self._may_open(look, wanted) and time.monotonic() > not_before:
                    if await self._set(look, wanted, closed=True):
                        break
                    not_before = time.monotonic() + _RETRY_SECONDS
        look = await self._look()
        await self._set(look, wanted, closed=False)

    def _may_open(self, look: _Look, wanted: int) -> bool:
        return (
            wanted >= 1.5 * LEAST_HEADROOM
            and self._allowance >= self._burst / 10
            and self._relay.calm_for() >= _CALM_SECONDS
            and _is_still(look, wanted)
        )

    async def _set(self, look: _Look, headroom: int, *, closed: bool) -> bool:
        """False if an outside NATS cannot promise that much space."""
        try:
            await gates.update(
                self._log.connection,
                JOBS,
                look.config,
                **gates.routing(JOBS, closed=closed),
                max_bytes=look.size + headroom,
                max_msg_size=-1 if closed else MAX_REPORT_BYTES,
            )
        except NatsRefused as refusal:
            if refusal.for_lack_of_space:
                return False
            raise
        return True


def _is_still(look: _Look, headroom: int) -> bool:
    """Whether the limit can be lowered with no risk that the stream passes it meanwhile."""
    return look.growth < headroom / 8
