"""Hears late bots as their heartbeats reach NATS, whether or not it ever stores them.

In a flood, a heartbeat waits behind all the others, or is dropped, and NATS serves no reader of the
stream meanwhile. A plain subscription is served at once. Only late bots have one, for a few
messages at a time, so it costs a steady fleet nothing, and no flood can come through it.
"""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial

from ...core.log.connection import Connection
from ...core.log.events import Message
from ...core.log.inputs import LARGE_BYTES
from ...core.log.log import Log
from ...events.fleet import bot_subject
from ...projections.fleet.health import Heard
from ...projections.fleet.schedules import NEVER
from ...projections.fleet.sightings import read_sighting

_MESSAGES_AT_A_TIME = 4


@dataclass(slots=True)
class _Watch:
    since: datetime = NEVER
    heard: Heard | None = None
    subscriptions: list[int] = field(default_factory=list)


class ArrivalMonitor:
    """Bots go by their subjects in the fleet stream here, and times by NATS's clock."""

    def __init__(
        self, log: Log, subjects_of: Callable[[str], Sequence[str]], rest: timedelta
    ) -> None:
        """After a large message, a bot is not listened to for the time of `rest`."""
        self._log = log
        self._subjects_of = subjects_of
        self._rest = rest
        self._connection: Connection | None = None
        """One of its own, since NATS hangs up on a client that cannot keep up."""
        self._watches: dict[str, _Watch] = {}
        self._arrived: list[tuple[str, Message]] = []
        self._renewals: dict[str, datetime] = {}
        self._skew = timedelta(0)

    def since(self, subject: str) -> datetime:
        """Since when the bot has been listened to."""
        return watch.since if (watch := self._watches.get(subject)) else NEVER

    def heard(self, subject: str) -> Heard | None:
        return watch.heard if (watch := self._watches.get(subject)) else None

    async def collect(self, now: datetime) -> None:
        """Take in all that has arrived. `now` has only just been read."""
        self._skew = now - datetime.now(UTC)
        if self._connection and self._connection.client.is_closed:
            await self.close()
        if not (self._connection and self._watches):
            return
        await self._connection.flush()
        arrived, self._arrived = self._arrived, []
        for subject, message in arrived:
            last, watch = await read_sighting(message), self._watches.get(subject)
            if watch and last and bot_subject(last.heartbeat.bot_id) == subject:
                watch.heard = Heard.of(last)._replace(at=last.at + self._skew)
            self._renewals[subject] = now + self._rest if len(message.data) > LARGE_BYTES else now
        if due := [subject for subject, at in self._renewals.items() if at <= now]:
            for subject in due:
                del self._renewals[subject]
            await self._subscribe([subject for subject in due if subject in self._watches])

    async def watch(self, subjects: Iterable[str]) -> None:
        if new := {subject: _Watch() for subject in subjects if subject not in self._watches}:
            self._watches |= new
            await self._subscribe(new)
            since = datetime.now(UTC) + self._skew
            for watch in new.values():
                watch.since = since

    async def watch_no_others(self, subjects: Collection[str]) -> None:
        if self._connection and (others := self._watches.keys() - subjects):
            for subject in others:
                for number in self._watches.pop(subject).subscriptions:
                    await self._connection.stop_listening(number)
            await self._connection.flush()

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        self._watches, self._arrived, self._renewals = {}, [], {}
        if connection:
            await connection.close()

    async def _subscribe(self, subjects: Iterable[str]) -> None:
        if self._connection is None:
            ours = self._log.connection
            self._connection = await Connection.open([ours.url], ours.security)
        connection, earlier = self._connection, []
        for subject in subjects:
            watch, tap = self._watches[subject], partial(self._note, subject)
            earlier += watch.subscriptions
            watch.subscriptions = [
                await connection.listen(each, tap, at_most=_MESSAGES_AT_A_TIME)
                for each in self._subjects_of(subject)
            ]
        await connection.flush()
        for number in earlier:
            await connection.stop_listening(number)

    def _note(self, bot: str, subject: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        self._arrived.append((bot, Message(0, time.time_ns(), subject.decode(), body)))
