"""Turns heartbeats, and their absence, into lasting events.

Any number may run at once, and none needs the database.
"""

import asyncio
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

from ...core.errors import Unavailable
from ...core.log.events import Event
from ...core.log.log import Head, Log
from ...core.log.reader import Batch
from ...core.log.runner import RuleRunner
from ...core.log.shared import SavedPosition
from ...core.projecting.progress import Progress
from ...core.waiting import each_of
from ...events.fleet import FLEET, HEARTBEATS, Runs, Sighting, bot_of, bot_subject
from ...projections.fleet import sightings
from ...projections.fleet.health import Heard
from ...projections.fleet.registry import BotRegistry
from ...projections.fleet.schedules import LONG_AGO
from ...projections.fleet.state import BotState
from ...projections.instances.registry import InstanceRegistry
from ...projections.instances.state import Instance
from ...rules.fleet import heartbeats as rules
from ...rules.fleet import runs as run_rules
from .garbage import GarbageGuard
from .listening import ListeningMonitor

_AT_ONCE = 64
_SWEEP_SIZE = 1000
_SAVE_SECONDS = 5
_LONGEST_BETWEEN_SCANS = timedelta(seconds=5)


class Watchdog:
    def __init__(
        self,
        log: Log,
        runner: RuleRunner,
        bots: BotRegistry,
        instances: InstanceRegistry,
        garbage: GarbageGuard,
        stale_after: timedelta,
    ) -> None:
        self.listening = ListeningMonitor(log, HEARTBEATS, stale_after)
        self.swept_at = -math.inf
        """The `time.monotonic()` of its last complete look for silence."""
        self._log = log
        self._runner = runner
        self._bots = bots
        self._instances = instances
        self._garbage = garbage
        self._stale_after = stale_after
        self._progress = Progress()
        self._turn = asyncio.Lock()
        self._origin = ""
        self._upgraded_at = LONG_AGO
        self._heard: dict[str, Heard] = {}
        """By the bot's subject. A heartbeat gets here after whatever it changes is recorded."""
        self._remembers_all = False
        self._taking_turns: dict[str, Runs] = {}
        """The runs of each duplicated bot, whose every turn is not worth an event."""

    def last_heard(self, bot_id: str) -> Heard | None:
        return self._heard.get(bot_subject(bot_id))

    async def follow(self) -> None:
        """Record what each heartbeat changes, in order."""
        head, fleet_head = await self._log.head(HEARTBEATS), await self._log.head(FLEET)
        resume_at = SavedPosition(
            self._log, "watchdog", origin=f"{head.origin} {fleet_head.origin}"
        )
        saved, saved_at = await resume_at.load(), time.monotonic()
        async with self._turn:
            if head.origin != self._origin:
                self._origin, self._heard = head.origin, {}
            # Another worker may have moved the position past heartbeats that we have not seen.
            self._upgraded_at, self._remembers_all = head.upgraded_at, False
            self._progress.move(saved if saved <= head.seq else 0)
        async with self._log.read(HEARTBEATS, head, after=self._progress.position) as batches:
            async for batch in batches:
                async with self._turn:
                    await self._observe(batch)
                    self._progress.move(batch.position)
                due = time.monotonic() - saved_at >= _SAVE_SECONDS
                if due and batch.position != saved and not self._garbage.busy:
                    await resume_at.save(batch.position)
                    saved, saved_at = batch.position, time.monotonic()
                await batch.linger()

    async def _observe(self, batch: Batch) -> None:
        if not batch.messages:
            return
        await self._bots.catch_up()
        instances = self._instances_by_subject()
        changing: dict[str, list[Sighting]] = {}
        latest: dict[str, tuple[Sighting, int]] = {}
        garbled: set[str] = set()
        for message in batch.messages:
            if (last := sightings.sighting_in(message)) is None:
                garbled.add(message.subject)
                continue
            subject = bot_subject(last.heartbeat.bot_id)
            latest[subject] = last, message.seq
            bot, _ = self._bots.known(subject)
            if subject in changing or self._changes(last, instances.get(subject), bot):
                changing.setdefault(subject, []).append(last)

        async def record(subject: str) -> None:
            for last in changing[subject]:
                rule = partial(self._changes, last, instances.get(subject))
                await self._runner.execute(self._bots, subject, rule)

        if changing:
            await each_of(changing, record, at_once=_AT_ONCE)
            await self._bots.catch_up()
        for subject, (last, seq) in latest.items():
            self._remember(subject, Heard.of(last, seq))
        self._garbage.note(garbled)

    def _changes(self, last: Sighting, instance: Instance | None, bot: BotState) -> Sequence[Event]:
        bot_id = last.heartbeat.bot_id
        requested_at = instance.updated_at if instance else LONG_AGO
        if bot.duplicated and bot.is_news(last.at):
            runs = self._taking_turns.get(bot_id) or run_rules.resumed(bot.runs, last.at)
            bot = replace(bot, runs=runs)
            self._taking_turns[bot_id] = run_rules.after(bot, last, requested_at)
        elif self._taking_turns:
            self._taking_turns.pop(bot_id, None)
        return rules.observe(
            bot, last, restart_requested_at=requested_at, upgraded_at=self._upgraded_at
        )

    def _remember(self, subject: str, heard: Heard) -> None:
        if (held := self._heard.get(subject)) is None or held.at <= heard.at:
            self._heard[subject] = heard

    def _instances_by_subject(self) -> dict[str, Instance]:
        return {bot_subject(each.name): each for each in self._instances.latest.by_id.values()}

    async def sweep(self) -> None:
        """Record the bots that have gone quiet.

        Those with a schedule are looked at every time, and the rest when the next could be stale.
        """
        next_scan = LONG_AGO
        while True:
            head = await self.listening.next_look()
            await self._catch_up(head)
            await self._mark_stale(head, [bot_subject(each) for each in self._bots.scheduled])
            if head.now >= next_scan:
                cutoff = head.now - self._stale_after
                quiet = [subject for subject, heard in self._heard.items() if heard.at < cutoff]
                oldest = min(
                    (h.at for h in self._heard.values() if h.at >= cutoff), default=head.now
                )
                next_scan = min(await self._mark_stale(head, quiet), oldest + self._stale_after)
            self.swept_at = time.monotonic()

    async def _catch_up(self, head: Head) -> None:
        """Until we know of every heartbeat up to `head`."""
        with suppress(TimeoutError):
            async with asyncio.timeout(5):
                await self._progress.until(lambda position: position >= head.seq)
        if self._progress.position < head.seq or head.origin != self._origin:
            raise Unavailable("The watchdog is behind the heartbeats")
        if not self._remembers_all:
            await self._recall(self._progress.position)

    async def _recall(self, position: int) -> None:
        """What each bot last said before the position from which we have followed."""
        await self._bots.catch_up()
        found = [
            (bot_subject(last.heartbeat.bot_id), Heard.of(last, seq))
            async for seq, last in sightings.latest_samples(self._log)
        ]
        # Some may be newer than the position, and are not yet ours to judge by.
        newest = max((heard.seq for _, heard in found), default=position)
        await self._progress.until(lambda reached: reached >= newest)
        for subject, bot in self._bots.seen():
            assert bot.heard_until
            self._remember(subject, Heard(bot.heard_until, bot.condition))
        for subject, heard in found:
            self._remember(subject, heard)
        self._remembers_all = True

    async def _mark_stale(self, head: Head, subjects: list[str]) -> datetime:
        """Those of these bots that are overdue as of `head`. Gives the time to look again."""
        upcoming = head.now + _LONGEST_BETWEEN_SCANS
        overdue: list[str] = []
        for subject, at in self._deadlines(subjects):
            if at < head.now:
                overdue.append(subject)
            else:
                upcoming = min(upcoming, at)
        if overdue:
            await self._instances.catch_up()
        for start in range(0, len(overdue), _SWEEP_SIZE):
            # With the turn held, a heartbeat is either known to us or will count as a recovery.
            async with self._turn:
                some = overdue[start : start + _SWEEP_SIZE]
                await each_of(some, partial(self._mark, head.now), at_once=_AT_ONCE)
        return upcoming

    def _deadlines(self, subjects: list[str]) -> Iterator[tuple[str, datetime]]:
        instances = self._instances_by_subject()
        for subject in subjects:
            bot, _ = self._bots.known(subject)
            if at := self._stale_at(bot, subject, instances.get(subject)):
                yield subject, at

    def _stale_at(self, bot: BotState, subject: str, instance: Instance | None) -> datetime | None:
        heard = self._heard.get(subject) if bot.seen else None
        return rules.stale_at(bot, heard, instance, self._stale_after, self.listening.since)

    async def _mark(self, now: datetime, subject: str) -> None:
        bot_id, (known, _) = bot_of(subject), self._bots.known(subject)
        instance, heard = self._instances.latest.named(bot_id), self._heard.get(subject)
        last = await sightings.sample_at(self._log, heard.seq) if heard and heard.seq else None
        last = last or await sightings.recorded_sighting(self._log, known)

        def if_still_overdue(bot: BotState) -> Sequence[Event]:
            if (self._stale_at(bot, subject, instance) or now) >= now:
                return []
            if bot.seen and last:
                return rules.mark_stale(bot, last, expected=True)
            return rules.mark_never_reported(bot, bot_id)

        await self._runner.execute(self._bots, subject, if_still_overdue)
