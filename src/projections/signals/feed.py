"""Decisions as they are made, for any number of subscribers, none of whom is ever waited for.

The feed reads the log, and stamps each decision with the same `published_at` as the table does.
So a subscriber can take what it missed from the table, and go on from the feed with no gap.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pydantic_core import to_json
from sqlalchemy import select

from ...core.errors import Invalid, Unavailable
from ...core.log.events import Recorded
from ...core.log.inputs import iso
from ...core.projecting.views import WAIT_SECONDS, Views
from ...events.signals import pipeline
from ...events.signals.values import Decision
from .state import publication_time
from .tables import SIGNALS, decided_for, decisions, last_published, spelled_out

MAX_WAITING = 1000

_PAGE = 500
_YIELD_EVERY = 50


@dataclass(frozen=True, slots=True)
class Published:
    at: datetime
    about: Mapping[str, str]
    """Its model, symbol and event type."""
    message: str
    source: str | None = None

    @classmethod
    def of(cls, row: Mapping[Any, Any]) -> "Published":
        about = {name: row[name] for name in ("symbol", "event_type", "model")}
        message = {
            "type": "decision",
            "event_id": row["event_id"],
            **about,
            "decision": {name: row[name] for name in Decision.model_fields},
            "published_at": iso(row["published_at"]),
        }
        return cls(row["published_at"], about, to_json(message).decode(), row.get("source"))


class FellBehind(Exception):
    """A subscriber has left too many decisions untaken, or its place in the log is gone."""


class Subscriber:
    def __init__(self, filters: Mapping[str, str], source: str | None = None) -> None:
        self.source = source
        """If set, the only one whose signals it may know of."""
        self.filters: Mapping[str, str] | None = filters
        """What a decision must be about. None for no decisions at all."""
        self._waiting: deque[Published] = deque()
        self._arrival: asyncio.Future[None] | None = None
        self._dropped = False

    def wants(self, decision: Published) -> bool:
        if self.source and decision.source != self.source:
            return False
        filters = self.filters
        return filters.items() <= decision.about.items() if filters else filters is not None

    def offer(self, decision: Published) -> None:
        if len(self._waiting) >= MAX_WAITING:
            self.drop()
        elif not self._dropped and self.wants(decision):
            self._waiting.append(decision)
            self._wake()

    def drop(self) -> None:
        self._dropped = True
        self._waiting.clear()
        self._wake()

    async def take(self) -> Published:
        while not self._waiting:
            if self._dropped:
                raise FellBehind
            self._arrival = asyncio.Future()  # lighter than an Event, for each of thousands
            await self._arrival
        return self._waiting.popleft()

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)


class DecisionFeed:
    def __init__(self, views: Views) -> None:
        self._views = views
        self._subscribers: set[Subscriber] = set()
        self._origin = ""
        self._position = 0
        self._last: datetime | None = None
        self._begun = asyncio.Event()

    async def follow(self) -> None:
        log, stream = self._views.log, pipeline.SIGNALS
        if not (await log.head(stream)).holds(self._origin, self._position):
            await self._begin()
        decided = [pipeline.signal_subject(route=pipeline.DECIDED)]
        head = await log.head(stream)
        async with log.read(stream, head, after=self._position, subjects=decided) as batches:
            async for batch in batches:
                for count, message in enumerate(batch.messages, 1):
                    with suppress(Invalid):
                        self._publish(stream.read(message))
                    self._position = message.seq
                    if count % _YIELD_EVERY == 0:
                        await asyncio.sleep(0)

    async def _begin(self) -> None:
        """Start where the table ends. From then on the database may come and go."""
        self._begun.clear()
        for subscriber in self._subscribers:
            subscriber.drop()
        await self._views.catch_up(SIGNALS)
        query = select(SIGNALS.checkpoint, last_published.scalar_subquery().label("last"))
        (row,) = await self._views.rows(query)
        self._origin, self._position, self._last = row["origin"], row["position"], row["last"]
        self._begun.set()

    def _publish(self, recorded: Recorded[Any]) -> None:
        if isinstance(event := recorded.event, pipeline.ModelDecided):
            self._last = publication_time(self._last, recorded.time)
            row = vars(event) | spelled_out(event.answer.decision) | {"published_at": self._last}
            decision = Published.of(row)
            for subscriber in self._subscribers:
                subscriber.offer(decision)

    async def join(self, subscriber: Subscriber, since: datetime | None) -> None:
        """Without `since`, whatever is decided from this moment on will reach the subscriber."""
        try:
            await asyncio.wait_for(self._begun.wait(), WAIT_SECONDS)
        except TimeoutError:
            raise Unavailable("Still catching up with the signals stream") from None
        if since is None:
            self._subscribers.add(subscriber)
        else:
            await self._views.ping()

    def leave(self, subscriber: Subscriber) -> None:
        self._subscribers.discard(subscriber)

    async def messages(self, subscriber: Subscriber, since: datetime | None) -> AsyncGenerator[str]:
        """For a subscriber that has joined: what it missed, and then whatever comes."""
        while since is not None:
            # A long backlog is read from the table alone, so that nothing piles up meanwhile.
            missed = await self._missed(subscriber, since)
            if len(missed) < _PAGE and subscriber not in self._subscribers:
                self._subscribers.add(subscriber)
                await self._views.show(pipeline.SIGNALS, self._position, only=SIGNALS)
                continue
            for decision in missed:
                if subscriber.wants(decision):
                    yield decision.message
                since = decision.at
            if len(missed) < _PAGE:
                break
        while True:
            decision = await subscriber.take()
            if subscriber.wants(decision) and (since is None or decision.at > since):
                yield decision.message

    async def _missed(self, subscriber: Subscriber, since: datetime) -> list[Published]:
        wanted = [decisions.c[name] == value for name, value in (subscriber.filters or {}).items()]
        query = select(decisions).where(decisions.c.published_at > since, *wanted)
        query = query.where(*decided_for(subscriber.source))
        rows = await self._views.rows(query.order_by(decisions.c.published_at).limit(_PAGE))
        return [Published.of({**row, "source": subscriber.source}) for row in rows]
