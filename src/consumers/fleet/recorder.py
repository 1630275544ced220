"""Records what heartbeats change, and holds back what a noisy bot may not record yet."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

from ...core.log.events import Event
from ...core.log.runner import RuleRunner
from ...events.fleet import Runs, Sighting
from ...projections.fleet.registry import BotRegistry
from ...projections.fleet.schedules import LONG_AGO, NEVER
from ...projections.fleet.state import BotState
from ...projections.instances.registry import InstanceRegistry
from ...rules.fleet import allowance
from ...rules.fleet import heartbeats as rules
from ...rules.fleet import runs as run_rules


class _Held(NamedTuple):
    last: Sighting
    stop_missed_at: datetime


class HeartbeatRecorder:
    """Bots go by their subjects here. Calls must not overlap."""

    def __init__(self, runner: RuleRunner, bots: BotRegistry, instances: InstanceRegistry) -> None:
        self.upgraded_at = LONG_AGO
        self._runner = runner
        self._bots = bots
        self._instances = instances
        self._requested_at: dict[str, datetime] = {}
        """When each managed bot was last started, stopped or changed, by its id."""
        self._held: dict[str, _Held] = {}
        """The last heartbeat of each noisy bot, which may change what is not recorded yet."""
        self._taking_turns: dict[str, Runs] = {}
        """The runs of each duplicated bot, whose every turn is not worth an event."""

    async def record(
        self, heard: Iterable[tuple[str, Sighting]], now: datetime | None = None
    ) -> None:
        """Each bot's heartbeats in order, and all bots side by side."""
        await self._bots.catch_up()
        self._requested_at = {i.name: i.updated_at for i in self._instances.latest.by_id.values()}
        waiting: dict[str, deque[Sighting]] = {}
        for subject, last in heard:
            if subject in waiting or self._is_change(subject, last, now):
                waiting.setdefault(subject, deque()).append(last)
        while waiting:
            await self._record_first(waiting, now)
            for subject, queue in list(waiting.items()):
                self._hold(subject, self._bots.known(subject)[0], queue.popleft(), now)
                while queue and not self._is_change(subject, queue[0], now):
                    queue.popleft()
                if not queue:
                    del waiting[subject]

    async def release(self, now: datetime) -> None:
        """Record what was held back, as far as the allowances have room for it by now."""
        if self._held:
            await self.record([(subject, held.last) for subject, held in self._held.items()], now)

    async def release_at_once(self, subjects: Collection[str]) -> None:
        """For bots that have gone quiet, and so are noisy no more."""
        if held := [(each, self._held[each].last) for each in subjects if each in self._held]:
            await self.record(held, NEVER)

    def may_have_waited(self, subject: str, last: Sighting) -> bool:
        """Whether an earlier start may have left it unrecorded: held back, or for lack of room."""
        bot, _ = self._bots.known(subject)
        if bot.seen:
            return bot.is_news(last.at) and allowance.is_noisy(bot, last.at)
        return self._bots.counts(bot, last.at)

    async def _record_first(
        self, waiting: dict[str, deque[Sighting]], now: datetime | None
    ) -> None:
        room = self._bots.room
        changes: dict[str, Callable[[BotState], Sequence[Event]]] = {}
        for subject, queue in waiting.items():
            if self._bots.known(subject)[0].known or (room := room - 1) >= 0:
                changes[subject] = partial(self._changes, subject, queue[0], now)
        await self._runner.execute_each(self._bots, changes)
        await self._bots.catch_up()

    def _is_change(self, subject: str, last: Sighting, now: datetime | None) -> bool:
        bot, _ = self._bots.known(subject)
        if self._bots.counts(bot, last.at) and self._changes(subject, last, now, bot):
            return True
        self._hold(subject, bot, last, now)
        return False

    def _hold(self, subject: str, bot: BotState, last: Sighting, now: datetime | None) -> None:
        held = self._held.get(subject)
        if held and held.last.at > last.at:
            return
        if allowance.is_noisy(bot, now or last.at) and bot.is_news(last.at):
            missed_at = held.stop_missed_at if held else LONG_AGO
            self._held[subject] = _Held(last, last.at if last.heartbeat.stopped else missed_at)
        elif held:
            del self._held[subject]

    def _changes(
        self, subject: str, last: Sighting, now: datetime | None, bot: BotState
    ) -> Sequence[Event]:
        requested_at = self._requested_at.get(last.heartbeat.bot_id, LONG_AGO)
        if bot.duplicated and bot.is_news(last.at):
            runs = self._taking_turns.get(subject) or run_rules.resumed(bot.runs, last.at)
            bot = replace(bot, runs=runs)
            self._taking_turns[subject] = run_rules.after(bot, last, requested_at)
        elif self._taking_turns:
            self._taking_turns.pop(subject, None)
        held = self._held.get(subject)
        return rules.observe(
            bot,
            last,
            restart_requested_at=requested_at,
            upgraded_at=self.upgraded_at,
            stop_missed_at=held.stop_missed_at if held else LONG_AGO,
            now=now,
        )
