"""The models' decisions, each once and in order, across any outage."""

import asyncio
import weakref
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Self

from pydantic import Field

from ..core.log.inputs import iso
from ..events.signals import values
from .background import Background
from .config import Credential
from .errors import Refused, Unavailable
from .latch import Latch, await_any, wait_for_any
from .link import Link
from .retrying import Retrier, steady

MAX_UNTAKEN = 1000


class Decision(values.Decision):
    """What one model advises about one signal."""

    event_id: str
    symbol: str
    event_type: str
    model: str
    published_at: datetime = Field(description="Pass it as `since` to go on after this one")

    @property
    def age(self) -> float:
        """Seconds since it was made. After an outage it may be too old to act on."""
        return (datetime.now(UTC) - self.published_at).total_seconds()


class Follower:
    """Fills `arrived` from the background. While that is full, the rest waits on the server."""

    def __init__(
        self, link: Link, bot_id: str, filters: Mapping[str, str | None], since: datetime | None
    ) -> None:
        self.arrived: deque[Decision] = deque()
        self.changed = Latch()
        self.refusal: Refused | None = None
        self._link = link
        self._retrier = Retrier(bot_id, "decisions")
        self._filters = filters
        self._since = since
        self._asked = steady()
        self._admitted = False

    async def run(self) -> None:
        while True:
            try:
                await self._link.for_signals(self._link.config.to_read, self._follow)
            except Exception as error:
                if isinstance(error, Refused) and not self._admitted:
                    self.refusal = error
                    return self.changed.set()
                await asyncio.sleep(self._retrier.note(error))

    async def _follow(self, prefix: str, credential: Credential) -> None:
        if self._since is None:  # the moment of asking, by botplane's clock
            now = await self._link.server_time()
            self._since = now - timedelta(seconds=steady() - self._asked)
        query = {**self._filters, "since": iso(self._since)}
        async with self._link.socket(f"{prefix}/ws/stream", credential, **query) as messages:
            self._admitted = True
            async for message in messages:
                if message["type"] == "decision":
                    await self._keep(Decision.model_validate(message | message["decision"]))
                self._retrier.over()
        raise Unavailable("the stream was closed")

    async def _keep(self, decision: Decision) -> None:
        while len(self.arrived) >= MAX_UNTAKEN:
            await asyncio.sleep(0.1)
        self.arrived.append(decision)
        self._since = decision.published_at
        self.changed.set()


class Decisions:
    """Use `for` or `async for`, which end when the bot is stopped, or `take` now and then."""

    def __init__(self, background: Background, follower: Follower, stopped: Latch) -> None:
        self._follower = follower
        self._stopped = stopped
        following = background.submit(follower.run)
        weakref.finalize(self, background.call, following.cancel)

    def take(self) -> list[Decision]:
        """Those that have arrived, without waiting."""
        return list(iter(self._next, None))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Decision:
        while not self._stopped.is_set():
            if decision := self._next():
                return decision
            wait_for_any(self._follower.changed, self._stopped)
        raise StopIteration

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Decision:
        while not self._stopped.is_set():
            if decision := self._next():
                return decision
            await await_any(self._follower.changed, self._stopped)
        raise StopAsyncIteration

    def _next(self) -> Decision | None:
        self._follower.changed.clear()
        with suppress(IndexError):
            return self._follower.arrived.popleft()
        if self._follower.refusal:
            raise self._follower.refusal
        return None
