"""Limits on a client that hold across API processes, by counting in shared values.

Each process also counts for itself. That refuses a flood without asking NATS, and is the
limit that remains while NATS is away.
"""

import asyncio
import math
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from ..core.errors import Unavailable
from ..core.log.events import Event, Recorded
from ..core.log.log import Log
from ..core.log.runner import RuleRunner
from ..core.log.sealing import digest
from ..core.log.shared import SharedValue, SharedValues, shared_subject
from .errors import TooManyStreams
from .rates import MAX_CLIENTS, Allowances, ByteRate, RateLimit

T = TypeVar("T")

PERMIT_SECONDS = 15
_PATIENCE_SECONDS = 2
_CREDIT_SECONDS = 3600


class SharedCounters:
    """A value for each client, changed without a race."""

    def __init__(self, log: Log, runner: RuleRunner) -> None:
        self._shared = SharedValues(log)
        self._runner = runner

    async def change(
        self, kind: str, client: Hashable, change: Callable[[Any], tuple[Any, T]], otherwise: T
    ) -> T:
        """`change` maps the value to a new one and a result. Without NATS, `otherwise`."""
        result = otherwise

        def decide(found: Recorded[Any] | None) -> list[Event]:
            nonlocal result
            value, result = change(before := found.event.value if found else None)
            return [] if value == before else [SharedValue(value=value)]

        subject = shared_subject(kind, digest(str(client))[:32])  # a login's name may be a password
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                await self._runner.execute(self._shared, subject, decide)
        except (Unavailable, TimeoutError):
            return otherwise
        return result


class Quota:
    """A token bucket for each client. What is shared is the time at which it is full again."""

    def __init__(
        self, name: str, per_second: float, burst: float, counters: SharedCounters | None
    ) -> None:
        """A rate of 0 is no limit. With no `counters`, this process is the only one."""
        self._name = name
        self._local = RateLimit(per_second, burst)
        self._counters = counters if per_second else None
        self._cost = 1 / per_second if per_second else 0
        self._credit = (max(1, burst) - 1) * self._cost
        self._queues: dict[Hashable, list[asyncio.Future[float]]] = {}
        self._writers: set[asyncio.Task[None]] = set()

    async def wait(self, client: Hashable) -> float:
        """0 if the client may go ahead; otherwise the seconds until it may."""
        if (wait := self._local.wait(client)) or not self._counters:
            return wait
        return await self._counters.change(self._name, client, lambda at: (at, self._wait(at)), 0.0)

    async def spend(self, client: Hashable) -> float:
        """`wait`, and if that is 0, the client has gone ahead."""
        if self._counters and (wait := self._local.wait(client) or await self._queue(client)):
            return wait
        return self._local.spend(client)

    def _queue(self, client: Hashable) -> asyncio.Future[float]:
        if client not in self._queues:
            self._queues[client] = []
            self._writers.add(writer := asyncio.create_task(self._serve(client)))
            writer.add_done_callback(self._writers.discard)
        self._queues[client].append(turn := asyncio.get_running_loop().create_future())
        return turn

    async def _serve(self, client: Hashable) -> None:
        """Requests that arrive during one write share the next."""
        assert self._counters
        while turns := self._queues[client]:
            self._queues[client], waits = [], [0.0] * len(turns)
            with suppress(Exception):
                waits = await self._counters.change(
                    self._name, client, self._take(len(turns)), waits
                )
            for turn, wait in zip(turns, waits, strict=True):
                if not turn.done():
                    turn.set_result(wait)
        del self._queues[client]

    def _take(self, count: int) -> Callable[[float | None], tuple[float | None, list[float]]]:
        def take(full_at: float | None) -> tuple[float | None, list[float]]:
            waits = []
            for _ in range(count):
                waits.append(wait := self._wait(full_at))
                if not wait:
                    full_at = max(full_at or 0, time.time()) + self._cost
            return full_at, waits

        return take

    def _wait(self, full_at: float | None) -> float:
        return max(0.0, (full_at or -math.inf) - self._credit - time.time())


@dataclass(slots=True)
class _Sender:
    allowances: Allowances | None = None
    """As this process last saw them. Since then they can only have been spent further."""
    credit: dict[str, float] = field(default_factory=dict)
    """By name: bytes that this process has drawn, and not spent yet."""
    credit_ends: float = 0
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class ByteQuota:
    """A `ByteRate` for each sender. A process draws a little ahead, so most writes ask nobody."""

    def __init__(self, per_second: float, burst: int, counters: SharedCounters | None) -> None:
        """A rate of 0 is no limit. With no `counters`, this process is the only one."""
        self._rate = ByteRate(per_second, burst)
        self._ahead = min(burst / 200, per_second * 60)
        self._counters = counters
        self._senders: OrderedDict[str, _Sender] = OrderedDict()

    async def spend(self, sender: str, name: str, size: int) -> float:
        """0 if the bytes are now spent; otherwise the seconds until they can be."""
        if not self._rate.per_second:
            return 0
        known, size = self._sender(sender), min(size, self._rate.burst)
        while (lacking := size - known.credit.get(place := self._place(known, name), 0)) > 0:
            seen = known.allowances
            async with known.turn:
                if known.allowances is seen and (
                    wait := await self._draw(sender, known, name, lacking)
                ):
                    return wait
        known.credit[place] -= size
        return 0

    def refund(self, sender: str, name: str, size: int) -> None:
        if known := self._senders.get(sender):
            place = self._place(known, name)
            known.credit[place] = known.credit.get(place, 0) + size

    def _place(self, known: _Sender, name: str) -> str:
        return name if name in known.credit else self._rate.place(known.allowances, name)

    def _sender(self, sender: str) -> _Sender:
        if (known := self._senders.get(sender)) is None:
            known = self._senders[sender] = _Sender()
            if len(self._senders) > MAX_CLIENTS:
                self._senders.popitem(last=False)
        self._senders.move_to_end(sender)
        if known.credit_ends < (now := time.monotonic()):  # so that names in use keep their places
            known.credit, known.credit_ends = {}, now + _CREDIT_SECONDS
        return known

    async def _draw(self, sender: str, known: _Sender, name: str, size: float) -> float:
        draw = partial(self._draw_ahead, name, size)
        _, (allowances, drawn, wait) = draw(known.allowances)
        if self._counters and not wait:
            by_itself = allowances, drawn, wait
            allowances, drawn, wait = await self._counters.change("bytes", sender, draw, by_itself)
        known.allowances = allowances
        if not wait:
            place = self._place(known, name)
            known.credit[place] = known.credit.get(place, 0) + drawn
        return wait

    def _draw_ahead(
        self, name: str, size: float, before: Allowances | None
    ) -> tuple[Allowances | None, tuple[Allowances | None, float, float]]:
        for drawn in (size + self._ahead, size):
            after, wait = self._rate.draw(before, name, drawn, time.time())
            if not wait:
                return after, (after, drawn, 0)
        return before, (before, 0, wait)


class StreamPermit:
    """One of a client's few streams. That of a process that died is free again after a while."""

    def __init__(self, counters: SharedCounters, client: Hashable) -> None:
        self._counters = counters
        self._client = client
        self._id = secrets.token_hex(6)

    async def take(self, among: int) -> None:
        def claim(permits: dict[str, float] | None) -> tuple[Any, bool]:
            others = self._others(permits)
            return (self._with_ours(others), True) if len(others) < among else (permits, False)

        if not await self._counters.change("seats", self._client, claim, True):
            raise TooManyStreams

    async def keep(self) -> None:
        """Until cancelled, when it gives the permit up."""
        try:
            while True:
                await asyncio.sleep(PERMIT_SECONDS / 3)
                await self._write(lambda permits: self._with_ours(self._others(permits)))
        finally:
            await self._write(self._others)

    async def _write(self, change: Callable[[dict[str, float] | None], dict[str, float]]) -> None:
        await self._counters.change(
            "seats", self._client, lambda permits: (change(permits), None), None
        )

    def _others(self, permits: dict[str, float] | None) -> dict[str, float]:
        now = time.time()
        return {
            permit: end
            for permit, end in (permits or {}).items()
            if end > now and permit != self._id
        }

    def _with_ours(self, others: dict[str, float]) -> dict[str, float]:
        return others | {self._id: time.time() + PERMIT_SECONDS}
