"""Publishes each decision on the subject of the bot whose signal it judges.

One process publishes. The others keep what they have not seen it publish, so the one that takes
over leaves out nothing that was decided meanwhile.
"""

import asyncio
import json
from collections import deque
from contextlib import suppress
from datetime import datetime

from ...core.errors import LogUnavailable, Unavailable
from ...core.log.log import Log
from ...projections.fleet.registry import BotRegistry
from ...projections.signals.feed import DecisionFeed, FellBehind, Published, Subscriber
from ...rules.transport import every, subject_of

_MAX_UNSENT = 10_000


class DecisionPublisher:
    def __init__(self, log: Log, feed: DecisionFeed, bots: BotRegistry) -> None:
        self._log = log
        self._feed = feed
        self._bots = bots
        self._unsent: deque[Published] = deque(maxlen=_MAX_UNSENT)
        self._sent_until: datetime | None = None
        self._arrived = asyncio.Event()

    async def collect(self) -> None:
        while True:
            subscriber = Subscriber({})
            try:
                with suppress(FellBehind, Unavailable):  # the feed says why it has not begun
                    await self._feed.join(subscriber, None)
                    while True:
                        self._keep(await subscriber.take())
            finally:
                self._feed.leave(subscriber)

    async def watch(self) -> None:
        """Notes what any process publishes."""
        connection = self._log.connection
        async with connection.inbox(self._note_sent, lambda: None, every("decisions")):
            await connection.lost()
        raise LogUnavailable("the connection to NATS was lost")

    async def publish(self) -> None:
        while True:
            self._arrived.clear()
            while self._unsent:
                decision = self._unsent[0]
                subject = subject_of(decision.source or "", "decisions")
                await self._log.connection.publish(subject, decision.message.encode())
                self._forget_until(decision.at)
            await self._arrived.wait()

    def _keep(self, decision: Published) -> None:
        keys = self._bots.of(decision.source).keys if decision.source else ()
        is_new = self._sent_until is None or decision.at > self._sent_until
        if is_new and any("signals" in key.scopes for key in keys):
            self._unsent.append(decision)
            self._arrived.set()

    def _note_sent(self, _: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        with suppress(ValueError, LookupError, TypeError):
            self._forget_until(datetime.fromisoformat(json.loads(body)["published_at"]))

    def _forget_until(self, at: datetime) -> None:
        """Every process gives a decision the same time, and each a later one than the last."""
        self._sent_until = at
        while self._unsent and self._unsent[0].at <= at:
            self._unsent.popleft()
