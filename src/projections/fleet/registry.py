"""Every bot's state, kept in memory."""

import asyncio
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from ...core.log.damage import LostEvent
from ...core.log.events import Recorded
from ...core.log.log import Log
from ...core.log.sealing import digest
from ...core.projecting.memory import Memory
from ...events import fleet
from .schedules import LONG_AGO, NEVER, cron_key, last_due, next_due
from .state import BotState, Key, evolve


@dataclass(frozen=True, slots=True)
class Grant:
    """Whom a working key speaks for, and in what."""

    bot_id: str
    key_id: str
    scopes: tuple[fleet.KeyScope, ...]


class BotRegistry(Memory[BotState]):
    stream = fleet.FLEET
    initial = BotState()

    def __init__(self, log: Log, max_bots: int = sys.maxsize) -> None:
        super().__init__(log)
        self.max_bots = max_bots
        self.count = 0
        self._room_made_at = LONG_AGO
        self.muted: set[str] = set()
        self.stale: set[str] = set()
        self.failing: set[str] = set()
        self.unstable: set[str] = set()
        self.scheduled: set[str] = set()
        self._crons: Counter[fleet.Schedule] = Counter()
        self._last_due: dict[fleet.Schedule, tuple[datetime, datetime]] = {}
        self._owners: dict[str, str] = {}
        self.key_removed = asyncio.Event()
        """Whoever waits for it clears it."""

    def evolve(self, state: BotState, recorded: Recorded[fleet.BotEvent]) -> BotState:
        changed = evolve(state, recorded)
        if state.known and not changed.known and self.count == self.max_bots:
            self._room_made_at = recorded.time
        self.count += changed.known - state.known
        for bot_ids, belongs in (
            (self.muted, changed.muted),
            (self.stale, changed.stale),
            (self.failing, changed.failure or changed.instability),
            (self.unstable, changed.instability),
            (self.scheduled, changed.schedule),
        ):
            (bot_ids.add if belongs else bot_ids.discard)(recorded.event.bot_id)
        if changed.schedule != state.schedule:
            self._count_cron(state.schedule, -1)
            self._count_cron(changed.schedule, 1)
        if changed.keys != state.keys:
            for key in state.keys:
                self._owners.pop(key.digest, None)
            self._owners |= {key.digest: recorded.event.bot_id for key in changed.keys}
            if any(key not in changed.keys for key in state.keys):
                self.key_removed.set()
        return changed

    def clear(self) -> None:
        super().clear()
        self.count, self._room_made_at = 0, LONG_AGO
        for held in (self.muted, self.stale, self.failing, self.unstable, self.scheduled):
            held.clear()
        self._crons.clear()
        self._owners.clear()

    @property
    def room(self) -> int:
        """For how many more bots."""
        return max(0, self.max_bots - self.count)

    @property
    def room_since(self) -> datetime:
        """Only a heartbeat after this makes a new bot. The fleet was full for an earlier one."""
        return self._room_made_at if self.room else NEVER

    def counts(self, bot: BotState, at: datetime) -> bool:
        """Whether a heartbeat received then is one of a bot that exists, or that it makes."""
        return bot.seen or (bot.is_news(at) and (bot.known or at > self.room_since))

    def of(self, bot_id: str) -> BotState:
        """As far as the log has been read, without asking it for more."""
        return self.known(fleet.bot_subject(bot_id))[0]

    def ids(self) -> list[str]:
        """Of the bots that the log has recorded, and that have not been deleted."""
        return [fleet.bot_of(subject) for subject, (bot, _) in self._states.items() if bot.known]

    def seen(self) -> Iterator[tuple[str, BotState]]:
        """Every bot that has been heard from, by its subject."""
        return ((subject, bot) for subject, (bot, _) in self._states.items() if bot.seen)

    def cron_cutoffs(self, now: datetime) -> dict[str | None, str]:
        """By `cron_key`, the last due time whose grace has run out."""
        cutoffs = {}
        for schedule in self._crons:
            until = now - timedelta(seconds=schedule.grace_seconds)
            due, following = self._last_due.get(schedule, (NEVER, NEVER))
            if not due <= until < following:
                due = last_due(schedule, until)
                self._last_due[schedule] = due, next_due(schedule, due)
            cutoffs[cron_key(schedule)] = due.isoformat()
        return cutoffs

    def _count_cron(self, schedule: fleet.Schedule | None, step: int) -> None:
        if schedule and schedule.cron:
            self._crons[schedule] += step
            if not self._crons[schedule]:
                del self._crons[schedule]
                self._last_due.pop(schedule, None)

    async def grant_of(self, key: str) -> Grant | None:
        """What a key may do now: a revocation anywhere has already taken effect.

        So has one that the log has lost. If that cannot be told, this raises `Damaged`.
        """
        lost = await self._catch_up_with_revocations()
        if (bot_id := self._owners.get(hashed := digest(key))) is None:
            return None
        held = next(each for each in self.of(bot_id).keys if each.digest == hashed)
        return None if _was_revoked(bot_id, held, lost) else Grant(bot_id, held.id, held.scopes)

    async def grants(self, bot_ids: Iterable[str]) -> list[Grant]:
        """`grant_of` each working key of these bots, for a connection that has shown one before."""
        lost = await self._catch_up_with_revocations()
        return [
            Grant(bot_id, held.id, held.scopes)
            for bot_id in bot_ids
            for held in self.of(bot_id).keys
            if not _was_revoked(bot_id, held, lost)
        ]

    async def life_of(self, bot_id: str) -> int:
        """With a deletion lost, it would be an earlier one, whose subscriptions have ended."""
        for lost in await self._log.integrity.revocations_lost(self.stream):
            if (lost.type, lost.bot_id) == (fleet.BotDeleted.type_name, bot_id):
                await self._log.require_whole(self.stream)
        return self.of(bot_id).life

    async def _catch_up_with_revocations(self) -> Sequence[LostEvent]:
        """Gives those that the log has lost."""
        await self.catch_up()
        return await self._log.integrity.revocations_lost(self.stream)

    async def owner_of(self, key: str) -> str | None:
        """The bot that a key belongs to now, whatever its scopes."""
        return grant.bot_id if (grant := await self.grant_of(key)) else None


def _was_revoked(bot_id: str, key: Key, lost: Sequence[LostEvent]) -> bool:
    ours = (each for each in lost if each.bot_id == bot_id and each.time > key.created_at)
    return any(
        each.type == fleet.BotDeleted.type_name or each.data.get("key_id") == key.id
        for each in ours
    )
