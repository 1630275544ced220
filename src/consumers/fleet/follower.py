"""Reads the heartbeats, has what they change recorded, and remembers when each bot was heard."""

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from ...core.errors import Unavailable
from ...core.log.events import Message
from ...core.log.inputs import LARGE_BYTES
from ...core.log.log import Head, Log
from ...core.log.shared import SavedPosition
from ...core.projecting.progress import Progress
from ...core.waiting import each_of
from ...events.fleet import (
    FLEET,
    HEARTBEAT_PREFIX,
    HEARTBEATS,
    Sighting,
    bot_of,
    bot_subject,
    heartbeat_subjects,
)
from ...projections.fleet import sightings
from ...projections.fleet.health import Heard
from ...projections.fleet.registry import BotRegistry
from .garbage import GarbageGuard
from .recorder import HeartbeatRecorder

_AT_ONCE = 16
_SAVE_SECONDS = 5
_CATCH_UP_SECONDS = 1


class HeartbeatFollower:
    def __init__(
        self, log: Log, recorder: HeartbeatRecorder, bots: BotRegistry, garbage: GarbageGuard
    ) -> None:
        self._recorder = recorder
        self.turn = asyncio.Lock()
        """Held while heartbeats are recorded, or their absence is."""
        self._log = log
        self._bots = bots
        self._garbage = garbage
        self._progress = Progress()
        self._origin = ""
        self._heard: dict[str, Heard] = {}
        self._spellings: dict[str, str] = {}
        """How a bot last spelled its id in a subject, if that was not plainly."""
        self._remembers_all = False

    @property
    def position(self) -> int:
        return self._progress.position

    @property
    def heard(self) -> Mapping[str, Heard]:
        """By the bot's subject. A heartbeat gets here once what it changes is recorded, or held."""
        return self._heard

    def subjects_of(self, subject: str) -> list[str]:
        """Where the heartbeats of the bot with this subject are to be expected."""
        return heartbeat_subjects(bot_of(subject), self._spellings.get(subject))

    def knows(self, head: Head) -> bool:
        """Whether it knows every bot's last heartbeat, as far as it has read this stream."""
        return self._remembers_all and head.origin == self._origin

    async def follow(self) -> None:
        """Record what each heartbeat changes, in order."""
        head, fleet_head = await self._log.head(HEARTBEATS), await self._log.head(FLEET)
        resume_at = SavedPosition(
            self._log, "watchdog", origin=f"{head.origin} {fleet_head.origin}"
        )
        saved, saved_at = await resume_at.load(), time.monotonic()
        async with self.turn:
            start = saved if saved <= head.seq else 0
            if head.holds(self._origin, self.position):
                start = min(start, self.position)  # another worker may have saved a later one
            else:
                self._origin, self._heard, self._remembers_all = head.origin, {}, False
            self._recorder.upgraded_at = head.upgraded_at
            self._progress.move(start)
        async with self._log.read(HEARTBEATS, head, after=start) as batches:
            async for batch in batches:
                async with self.turn:
                    await self._observe(batch.messages)
                    self._progress.move(batch.position)
                due = time.monotonic() - saved_at >= _SAVE_SECONDS
                if due and batch.position != saved and not self._garbage.busy:
                    await resume_at.save(batch.position)
                    saved, saved_at = batch.position, time.monotonic()
                await batch.linger()

    async def catch_up(self, head: Head) -> bool:
        """Whether it has read every heartbeat up to `head`, after a short wait."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_CATCH_UP_SECONDS):
                await self._progress.until(lambda position: position >= head.seq)
        if head.origin != self._origin:
            raise Unavailable("The watchdog is behind the heartbeats")
        if not self._remembers_all:
            await self._recall()
        return self.position >= head.seq

    async def read_ahead(self, subjects: Iterable[str]) -> None:
        """Observe all that the stream holds of these bots, before its turn."""
        found: list[Message] = []

        async def read(subject: str) -> None:
            heard = self._heard.get(subject)
            after = max(self.position, heard.seq if heard else 0)
            found.extend(await sightings.samples_after(self._log, self.subjects_of(subject), after))

        await each_of(subjects, read, at_once=_AT_ONCE)
        async with self.turn:
            await self._observe([message for message in found if message.seq > self.position])

    async def _observe(self, messages: Sequence[Message]) -> None:
        heard: list[tuple[str, Sighting]] = []
        latest: dict[str, tuple[Sighting, Message]] = {}
        garbled: set[str] = set()
        for message in messages:
            large = len(message.data) > LARGE_BYTES
            last = (
                await sightings.read_sighting(message) if large else sightings.sighting_in(message)
            )
            if last is None:
                garbled.add(message.subject)
                continue
            subject = bot_subject(last.heartbeat.bot_id)
            heard.append((subject, last))
            latest[subject] = last, message
        if heard:
            await self._recorder.record(heard)
        for subject, (last, message) in latest.items():
            self._remember(subject, Heard.of(last, message.seq))
            spelling = message.subject.removeprefix(HEARTBEAT_PREFIX)
            if spelling != last.heartbeat.bot_id and subject in self._heard:
                self._spellings[subject] = spelling
        self._garbage.note(garbled)

    def _remember(self, subject: str, heard: Heard) -> None:
        held = self._heard.get(subject)
        if held.at <= heard.at if held else self._bots.known(subject)[0].seen:
            self._heard[subject] = heard

    async def _recall(self) -> None:
        """What each bot last said before the position from which we have followed."""
        await self._bots.catch_up()
        origin, found, unrecorded = self._origin, [], []
        async for seq, last in sightings.latest_samples(self._log):
            found.append((subject := bot_subject(last.heartbeat.bot_id), Heard.of(last, seq)))
            if self._recorder.may_have_waited(subject, last):
                unrecorded.append((subject, last))
        # Some may be newer than the position, and are not yet ours to judge by.
        newest = max((heard.seq for _, heard in found), default=0)
        await self._progress.until(lambda reached: reached >= newest or origin != self._origin)
        async with self.turn:
            if origin != self._origin:
                raise Unavailable("The heartbeats stream was replaced")
            await self._recorder.record(unrecorded)
            for subject, bot in self._bots.seen():
                assert bot.heard_until
                self._remember(subject, Heard(bot.heard_until, bot.condition))
            for subject, heard in found:
                self._remember(subject, heard)
            self._remembers_all = True
