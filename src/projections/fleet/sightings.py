"""Bots' last heartbeats, read from the log itself, for what must work without the database."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress

from ...core.errors import Invalid
from ...core.log.events import Message
from ...core.log.inputs import LARGE_BYTES
from ...core.log.log import Log
from ...events.fleet import FLEET, HEARTBEATS, BotObserved, Heartbeat, Sighting
from .state import BotState

_SUBJECTS_AT_ONCE = 200


def sighting_in(message: Message) -> Sighting | None:
    """None if it cannot be read."""
    with suppress(Invalid):
        heartbeat = HEARTBEATS.decode(message.subject, message.data)
        assert isinstance(heartbeat, Heartbeat)
        return Sighting(at=message.time, heartbeat=heartbeat)
    return None


async def read_sighting(message: Message) -> Sighting | None:
    """The same, without holding up the event loop."""
    if len(message.data) > LARGE_BYTES:
        return await asyncio.to_thread(sighting_in, message)
    return sighting_in(message)


async def samples_after(log: Log, subjects: Iterable[str], position: int) -> list[Message]:
    """What these subjects hold past a position, by a way that works while NATS serves no reader."""
    found: list[Message] = []
    for subject in subjects:
        after = position
        for _ in range(HEARTBEATS.samples_per_subject or 0):
            if (message := await log.next_on(HEARTBEATS, subject, after=after)) is None:
                break
            found.append(message)
            after = message.seq
    return sorted(found)


async def latest_samples(log: Log) -> AsyncIterator[tuple[int, Sighting]]:
    """The last good heartbeat on every subject, with its sequence, and some earlier ones."""
    garbled: dict[str, int] = {}
    async for message in log.latest(HEARTBEATS):
        if sighting := await read_sighting(message):
            yield message.seq, sighting
        elif message.subject.isprintable() and not {"*", ">"} & set(message.subject.split(".")):
            garbled[message.subject] = message.seq
    subjects = list(garbled)
    for start in range(0, len(subjects), _SUBJECTS_AT_ONCE):
        some = subjects[start : start + _SUBJECTS_AT_ONCE]
        async for message in log.between(HEARTBEATS, 0, max(garbled[s] for s in some), some):
            if sighting := await read_sighting(message):
                yield message.seq, sighting


async def sample_at(log: Log, seq: int) -> Sighting | None:
    message = await log.connection.message(HEARTBEATS.name, seq=seq)
    return await read_sighting(message) if message else None


async def recorded_sighting(log: Log, bot: BotState) -> Sighting | None:
    """The heartbeat in the bot's latest lasting event, for when the samples have lost it."""
    message = await log.connection.message(FLEET.name, seq=bot.observed_seq) if bot.seen else None
    event = FLEET.read(message).event if message else None
    return event.last if isinstance(event, BotObserved) else None
