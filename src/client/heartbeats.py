"""The bot's current state, sent on a schedule and whenever it changes. Only the latest counts."""

import asyncio
import copy
import random
import secrets
import threading
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from ..events.fleet import Heartbeat
from .background import Background
from .checking import checked
from .errors import Unavailable
from .retrying import Retrier

SHORTEST_GAP = 0.5


class Heartbeats:
    def __init__(
        self,
        background: Background,
        send: Callable[[Heartbeat], Awaitable[None]],
        seconds: float,
        fields: Mapping[str, Any],
    ) -> None:
        self.current = checked(Heartbeat, copy.deepcopy(fields))
        self.names_run = True
        """Whether a heartbeat with no `run_id` gets this process's."""
        self._background = background
        self._send = send
        self._seconds = seconds
        self._retrier = Retrier(self.current.bot_id, "heartbeats")
        self._lock = threading.Lock()
        self._changed, self._ending = asyncio.Event(), asyncio.Event()
        self._last: dict[str, Any] = {}
        self._run_id = ""

    def update(self, fields: Mapping[str, Any]) -> None:
        with self._lock:
            before = self.current
            self.current = checked(Heartbeat, {**dict(before), **copy.deepcopy(fields)})
        if self.current != before:
            self._background.call(self._changed.set)

    def end(self, **fields: Any) -> None:
        """`fields` are what the last heartbeat says differently."""
        self._last = fields
        self._ending.set()
        self._changed.set()

    async def run(self) -> None:
        """Returns when the last one has been tried. None overtakes another."""
        self._run_id = secrets.token_hex(8)  # only now, as the process may have forked since
        while not self._ending.is_set():
            self._changed.clear()
            pause = await self._beat()
            if pause is None:
                gap = min(SHORTEST_GAP, self._seconds)
                await _wait(self._ending, gap)
                await _wait(self._changed, self._seconds * random.uniform(0.9, 1) - gap)
            else:
                await _wait(self._ending, pause)
        await self._beat(**self._last)

    async def _beat(self, **fields: Any) -> float | None:
        """After a failure, returns how long to wait."""
        current = self.current
        run_id = current.run_id or (self._run_id if self.names_run else None)
        fields |= {"timestamp": datetime.now(UTC), "run_id": run_id}
        try:
            await self._send(current.model_copy(update=fields))
        except Exception as error:
            pause = self._retrier.note(error)
            return min(pause, self._seconds) if isinstance(error, Unavailable) else self._seconds
        self._retrier.over()
        return None


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
