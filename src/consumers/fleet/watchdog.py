"""Turns heartbeats, and their absence, into lasting events. Any number may run at once."""

import asyncio
import math
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import Protocol

from ...core.errors import Invalid, Unavailable
from ...core.log.events import Event
from ...core.log.log import Head, Log
from ...core.log.reader import Batch
from ...core.log.runner import RuleRunner
from ...core.log.shared import SavedPosition
from ...core.projecting.progress import Progress
from ...core.projecting.views import Views
from ...events.fleet import FLEET, HEARTBEATS, Heartbeat, Sighting, bot_subject, bots_named_by
from ...projections.fleet import queries, tables
from ...projections.fleet.registry import BotRegistry
from ...projections.fleet.state import BotState
from ...projections.instances.tables import INSTANCES
from ...rules import fleet as rules
from .listening import ListeningMonitor


class SightingRule(Protocol):
    def __call__(self, bot: BotState, last: Sighting) -> Sequence[Event]: ...


_AT_ONCE = 64
_SWEEP_SIZE = 1000
_SAVE_SECONDS = 5
_GARBAGE_RUN = 10  # half of the samples kept


class Watchdog:
    def __init__(
        self,
        log: Log,
        bots: BotRegistry,
        views: Views,
        runner: RuleRunner,
        stale_after: timedelta,
    ) -> None:
        self.listening = ListeningMonitor(log, HEARTBEATS, stale_after)
        self.swept_at: float = -math.inf
        """The `time.monotonic()` of its last complete look."""
        self._log = log
        self._bots = bots
        self._views = views
        self._runner = runner
        self._stale_after = stale_after
        self._progress = Progress()
        self._turn = asyncio.Lock()
        self._endangered: set[str] = set()

    async def follow(self) -> None:
        """Record what each heartbeat changes, in order. Needs no database."""
        head, fleet_head = await self._log.head(HEARTBEATS), await self._log.head(FLEET)
        resume_at = SavedPosition(
            self._log, "watchdog", origin=f"{head.origin} {fleet_head.origin}"
        )
        saved, saved_at = await resume_at.load(), time.monotonic()
        self._progress.move(saved if saved <= head.seq else 0)
        async with self._log.read(HEARTBEATS, head, after=self._progress.position) as batches:
            async for batch in batches:
                async with self._turn:
                    await self._observe(batch)
                    self._progress.move(batch.position)
                due = time.monotonic() - saved_at >= _SAVE_SECONDS
                if due and batch.position != saved and not self._endangered:
                    await resume_at.save(batch.position)
                    saved, saved_at = batch.position, time.monotonic()
                await batch.linger()

    async def _observe(self, batch: Batch) -> None:
        if not batch.messages:
            return
        await self._bots.catch_up()
        garbled: set[str] = set()
        changing: dict[str, list[Sighting]] = {}
        for message in batch.messages:
            try:
                heartbeat = HEARTBEATS.decode(message.subject, message.data)
            except Invalid:
                garbled.add(message.subject)
                continue
            assert isinstance(heartbeat, Heartbeat)
            subject = bot_subject(heartbeat.bot_id)
            sighting = Sighting(at=message.time, heartbeat=heartbeat)
            if subject in changing or rules.observe(self._bots.known(subject)[0], sighting):
                changing.setdefault(subject, []).append(sighting)
        await self._record(rules.observe, changing.values())
        for subject in filter(str.isprintable, garbled):
            named = bots_named_by(subject)
            self._endangered |= {b for b in named if self._bots.known(bot_subject(b))[0].seen}

    async def sweep(self) -> None:
        """Record the bots that have gone quiet, looking again when the next one could have."""
        next_look: datetime | None = None
        while True:
            head = await self.listening.next_look()
            if self._endangered:
                await self._preserve()
            if next_look is None or head.now >= next_look:
                next_look = await self._mark_stale(head)
            self.swept_at = time.monotonic()

    async def _mark_stale(self, head: Head) -> datetime:
        """Judge as of `head`, from tables that hold everything before it."""
        cutoff = head.now - self._stale_after
        if self.listening.since > cutoff:
            return self.listening.since + self._stale_after
        with suppress(TimeoutError):
            async with asyncio.timeout(5):
                await self._progress.until(lambda position: position >= head.seq)
        if self._progress.position < head.seq:
            raise Unavailable("The watchdog is behind the heartbeats")
        oldest = await self._longest_silent(cutoff, 1)
        if not oldest or oldest[0].at >= cutoff:
            return min([head.now, *(last.at for last in oldest)]) + self._stale_after
        # With the turn held, a heartbeat is either in the tables or will count as a recovery.
        async with self._turn:
            quiet = await self._longest_silent(cutoff, _SWEEP_SIZE)
            await self._record(rules.mark_stale, ([last] for last in quiet if last.at < cutoff))
        return head.now

    async def _longest_silent(self, cutoff: datetime, limit: int) -> list[Sighting]:
        await self._views.catch_up(tables.HEARTBEATS, tables.FLEET, INSTANCES)
        return await queries.longest_silent(self._views, cutoff, limit)

    async def _preserve(self) -> None:
        bot_ids, self._endangered = self._endangered, set()
        try:
            await self._views.catch_up(tables.HEARTBEATS)
            found = await queries.followed_by_garbage(self._views, bot_ids, _GARBAGE_RUN)
            await self._record(rules.preserve, ([last] for last in found))
        except Exception:
            self._endangered |= bot_ids
            raise

    async def _record(self, decide: SightingRule, bots: Iterable[Sequence[Sighting]]) -> None:
        """Each bot's sightings in order, many bots at once."""
        waiting = iter(bots)

        async def work() -> None:
            for sightings in waiting:
                for last in sightings:
                    subject = bot_subject(last.heartbeat.bot_id)
                    await self._runner.execute(self._bots, subject, partial(decide, last=last))

        results = await asyncio.gather(*(work() for _ in range(_AT_ONCE)), return_exceptions=True)
        for result in results:
            if isinstance(result, BaseException):
                raise result
