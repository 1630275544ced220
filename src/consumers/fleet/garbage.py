"""Keeps a bot's last good heartbeat in a lasting event, before bad messages push its sample out."""

import asyncio
from collections.abc import Iterable
from functools import partial

from ...core.log.runner import RuleRunner
from ...core.projecting.views import Views
from ...core.waiting import each_of
from ...events.fleet import Sighting, bot_subject, bots_named_by
from ...projections.fleet import queries, tables
from ...projections.fleet.registry import BotRegistry
from ...rules.fleet import heartbeats as rules

_GARBAGE_RUN = 10  # half of the samples kept
_AT_ONCE = 64
_PAUSE_SECONDS = 0.25


class GarbageGuard:
    """It asks the tables, which still have the heartbeat if the samples have lost it already."""

    def __init__(self, views: Views, runner: RuleRunner, bots: BotRegistry) -> None:
        self._views = views
        self._runner = runner
        self._bots = bots
        self._endangered: set[str] = set()
        self._checking: set[str] = set()
        self._noted = asyncio.Event()

    @property
    def busy(self) -> bool:
        return bool(self._endangered or self._checking)

    def note(self, subjects: Iterable[str]) -> None:
        """These have had a bad message."""
        for subject in filter(str.isprintable, subjects):
            self._endangered |= {b for b in bots_named_by(subject) if self._bots.of(b).seen}
            self._noted.set()

    async def run(self) -> None:
        while True:
            self._noted.clear()
            self._checking, self._endangered = self._checking | self._endangered, set()
            if self._checking:
                await self._views.catch_up(tables.HEARTBEATS)
                found = await queries.followed_by_garbage(self._views, self._checking, _GARBAGE_RUN)
                await each_of(found, self._preserve, at_once=_AT_ONCE)
                self._checking = set()
                await asyncio.sleep(_PAUSE_SECONDS)
            await self._noted.wait()

    async def _preserve(self, last: Sighting) -> None:
        subject = bot_subject(last.heartbeat.bot_id)
        await self._runner.execute(self._bots, subject, partial(rules.preserve, last=last))
