"""Turns heartbeats, and their absence, into lasting events.

Any number may run at once, and none needs the database.
"""

import math
import time
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from functools import partial

from ...core.log.events import Event
from ...core.log.log import Head, Log
from ...core.log.runner import RuleRunner
from ...core.waiting import each_of
from ...events.fleet import HEARTBEATS, Sighting, bot_of, bot_subject
from ...projections.fleet import sightings
from ...projections.fleet.health import Heard
from ...projections.fleet.registry import BotRegistry
from ...projections.fleet.schedules import LONG_AGO, NEVER
from ...projections.fleet.state import BotState
from ...projections.instances.registry import InstanceRegistry
from ...projections.instances.state import Instance
from ...rules.fleet import heartbeats as rules
from .arrivals import ArrivalMonitor
from .follower import HeartbeatFollower
from .garbage import GarbageGuard
from .listening import ListeningMonitor
from .recorder import HeartbeatRecorder

_AT_ONCE = 16
_SWEEP_SIZE = 250
_MARKING_SECONDS = 1.5
"""Then it looks again, in case a bot that is known for longer has fallen due."""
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
        self._recorder = HeartbeatRecorder(runner, bots, instances)
        self.follower = HeartbeatFollower(log, self._recorder, bots, garbage)
        self.swept_at = -math.inf
        """The `time.monotonic()` of its last look for silence with every heartbeat read."""
        self._log = log
        self._runner = runner
        self._bots = bots
        self._instances = instances
        self._stale_after = stale_after
        self._late_after = stale_after / 3
        self._arrivals = ArrivalMonitor(log, self.follower.subjects_of, rest=self._late_after)

    def last_heard(self, bot_id: str) -> Heard | None:
        return self.follower.heard.get(bot_subject(bot_id))

    async def follow(self) -> None:
        await self.follower.follow()

    async def sweep(self) -> None:
        """Record the bots that have gone quiet, the long-known first.

        Scheduled bots are looked at every time, and the rest when the next could be late or stale.
        """
        next_scan = LONG_AGO
        try:
            while True:
                head = await self.listening.next_look()
                await self._arrivals.collect(head.now)
                level = await self.follower.catch_up(head)
                async with self.follower.turn:
                    await self._recorder.release(head.now)
                subjects = {bot_subject(each) for each in self._bots.scheduled}
                if head.now < next_scan:
                    await self._look_at(self._expected(subjects), head, level)
                else:
                    next_scan = await self._scan(subjects, head, level)
                if level:
                    self.swept_at = time.monotonic()
        finally:
            await self._arrivals.close()

    async def _scan(self, scheduled: set[str], head: Head, level: bool) -> datetime:
        """Gives the time to scan again."""
        heard, cutoff = self.follower.heard, head.now - self._late_after
        late = scheduled.union(subject for subject, last in heard.items() if last.at < cutoff)
        oldest = min((last.at for last in heard.values() if last.at >= cutoff), default=head.now)
        expected = self._expected(late)
        await self._arrivals.watch_no_others(expected)
        return min(await self._look_at(expected, head, level), oldest + self._late_after)

    def _expected(self, subjects: Iterable[str]) -> dict[str, datetime]:
        """Those whose silence would be a trouble, and from when."""
        expected = {}
        instances = {bot_subject(i.name): i for i in self._instances.latest.by_id.values()}
        for subject in subjects:
            bot, _ = self._bots.known(subject)
            if not bot.stale and (at := self._stale_at(bot, subject, instances.get(subject))):
                expected[subject] = at
        return expected

    def _stale_at(self, bot: BotState, subject: str, instance: Instance | None) -> datetime | None:
        heard = self.follower.heard.get(subject) if bot.seen else None
        arrivals, since = self._arrivals, self.listening.since
        if (at := rules.stale_at(bot, heard, instance, self._stale_after, since)) is None:
            return None
        arrived = arrivals.heard(subject)
        if arrived and self._is_unstored(arrived, heard):
            at = max(at, rules.stale_at(bot, arrived, instance, self._stale_after, since) or NEVER)
        return max(at, arrivals.since(subject) + rules.last_chance(bot, self._stale_after))

    def _is_unstored(self, arrived: Heard, stored: Heard | None) -> bool:
        """We hear of a heartbeat a little after NATS has stored it."""
        return stored is None or arrived.at > stored.at + self.listening.interval

    async def _look_at(self, expected: dict[str, datetime], head: Head, level: bool) -> datetime:
        """Mark those that are overdue as of `head`. Gives the time to look again."""
        unwatched = [subject for subject in expected if self._arrivals.since(subject) == NEVER]
        await self._arrivals.watch(unwatched)
        expected |= self._expected(unwatched)
        overdue = [subject for subject, at in expected.items() if at < head.now]
        overdue.sort(key=self._seniority)
        if overdue:
            await self._instances.catch_up()
        until = time.monotonic() + _MARKING_SECONDS
        for start in range(0, len(overdue), _SWEEP_SIZE):
            if time.monotonic() > until:
                return head.now
            some = overdue[start : start + _SWEEP_SIZE]
            if not level:
                await self.follower.read_ahead(some)
            await self._mark(some, head.now)
        upcoming = (at for at in expected.values() if at >= head.now)
        return min([head.now + _LONGEST_BETWEEN_SCANS, *upcoming])

    def _seniority(self, subject: str) -> tuple[bool, datetime]:
        heard = self.follower.heard.get(subject)
        return self._bots.known(subject)[0].seniority(heard.at if heard else None)

    async def _mark(self, subjects: list[str], now: datetime) -> None:
        lasts: dict[str, Sighting | None] = {}

        async def find_last(subject: str) -> None:
            heard = self.follower.heard.get(subject)
            last = await sightings.sample_at(self._log, heard.seq) if heard and heard.seq else None
            bot, _ = self._bots.known(subject)
            lasts[subject] = last or await sightings.recorded_sighting(self._log, bot)

        def if_still_overdue(subject: str, bot: BotState) -> Sequence[Event]:
            bot_id = bot_of(subject)
            if (self._stale_at(bot, subject, self._instances.latest.named(bot_id)) or now) >= now:
                return []
            if bot.seen and (last := lasts[subject]):
                return rules.mark_stale(bot, last, expected=True)
            return rules.mark_never_reported(bot, bot_id)

        # With the turn held, a heartbeat is either known to us or will count as a recovery.
        async with self.follower.turn:
            await self._recorder.release_at_once(subjects)
            await each_of(subjects, find_last, at_once=_AT_ONCE)
            marks = {subject: partial(if_still_overdue, subject) for subject in subjects}
            await self._runner.execute_each(self._bots, marks)
