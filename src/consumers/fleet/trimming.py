"""Removes the oldest heartbeat samples once they take too much room, whatever is in them."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial

import structlog
from sqlalchemy import text

from ...core.log.events import Event
from ...core.log.log import Head, Log
from ...core.log.runner import RuleRunner
from ...core.projecting.replay import AlreadyReplaying, Replays
from ...core.projecting.views import Views
from ...core.waiting import each_of
from ...events.fleet import HEARTBEATS
from ...projections.fleet import sightings, tables
from ...projections.fleet.registry import BotRegistry
from ...projections.fleet.state import BotState
from ...rules.fleet import heartbeats as rules
from ...rules.fleet.allowance import abridged
from .watchdog import Watchdog

logger = structlog.get_logger()

BASE_BYTES = 256 * 2**20
BYTES_PER_BOT = 4096

_OVERRUN = 4
"""At so many times the limit, samples go even if the watchdog has not read them."""
_TABLE_OVERRUN = 1.5
_QUIET = timedelta(minutes=1)
_BUSY_BOTS_KEPT = 100
_AT_ONCE = 16


@dataclass(frozen=True)
class SampleTrimmer:
    """A limit in NATS would do the same, but take the last word of a quiet bot without warning."""

    log: Log
    runner: RuleRunner
    bots: BotRegistry
    watchdog: Watchdog
    most_bytes: float
    """What the disk allows, however many bots there are."""
    trimmed: asyncio.Queue[float] = field(default_factory=lambda: asyncio.Queue(1))
    """The limit, after each time that samples were removed."""

    async def run(self) -> None:
        while True:
            head = await self.watchdog.listening.next_look()
            limit = min(BASE_BYTES + BYTES_PER_BOT * self.bots.count, self.most_bytes)
            while (
                head.size > limit and (through := self._older_half(head, limit)) >= head.first_seq
            ):
                await self._keep_last_words(through, head.now)
                await self.log.purge(HEARTBEATS, ">", through)
                logger.warning("old heartbeats removed", bytes=head.size, limit=int(limit))
                with suppress(asyncio.QueueFull):
                    self.trimmed.put_nowait(limit)
                head = await self.log.head(HEARTBEATS)

    async def trim_table(self, views: Views, replays: Replays) -> None:
        """It has a row for every id that was ever sent. A rebuild keeps those that have samples."""
        table = f"{tables.HEARTBEATS.schema}.{tables.latest.name}"
        size = text(f"SELECT pg_total_relation_size('{table}') AS bytes")
        while True:
            limit = await self.trimmed.get()
            if (await views.rows(size))[0]["bytes"] > limit * _TABLE_OVERRUN:
                with suppress(AlreadyReplaying):
                    await replays.rebuild(tables.HEARTBEATS, wait=True)

    def _older_half(self, head: Head, limit: float) -> int:
        middle = (head.first_seq + head.seq) // 2
        if head.size > limit * _OVERRUN:
            return middle
        return (
            min(middle, self.watchdog.follower.position)
            if self.watchdog.follower.knows(head)
            else 0
        )

    async def _keep_last_words(self, through: int, now: datetime) -> None:
        """A busy bot will soon have a new sample, and an event for each would fill the disk too."""
        quiet: list[tuple[int, str]] = []
        busy: list[tuple[int, str]] = []
        for subject, heard in self.watchdog.follower.heard.items():
            if 0 < heard.seq <= through and (bot := self.bots.known(subject)[0]).is_news(heard.at):
                is_quiet = heard.at < now - _QUIET or bot.schedule or bot.stopped
                (quiet if is_quiet else busy).append((heard.seq, subject))
        keeping: dict[str, Callable[[BotState], Sequence[Event]]] = {}

        async def fetch(sample: tuple[int, str]) -> None:
            if last := await sightings.sample_at(self.log, sample[0]):
                keeping[sample[1]] = partial(rules.keep_sample, last=abridged(last))

        await each_of(quiet + sorted(busy)[:_BUSY_BOTS_KEPT], fetch, at_once=_AT_ONCE)
        await self.runner.execute_each(self.bots, keeping)
