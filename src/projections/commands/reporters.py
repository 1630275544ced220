"""The instance id in each bot's last heartbeat, in memory, so that delivery needs no database."""

import asyncio
import time
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from ...core.log.events import Recorded
from ...core.log.inputs import LARGE_BYTES
from ...core.log.log import Log
from ...core.log.reader import Batch
from ...core.projecting.memory import Follower
from ...events.fleet import HEARTBEATS, Heartbeat
from ..fleet.health import Heard
from ..fleet.registry import BotRegistry
from ..fleet.sightings import latest_samples, read_sighting, recorded_sighting
from .names import Reporter, living

_IDLE_SECONDS = 600


class Reporters(Follower):
    """Heartbeats are many, so it follows them only for a while after each `catch_up`."""

    stream = HEARTBEATS

    def __init__(self, log: Log, bots: BotRegistry, stale_after: timedelta) -> None:
        super().__init__(log)
        self._bots = bots
        self._stale_after = stale_after
        self._last: dict[str, tuple[str | None, Heard]] = {}
        self._by_instance: defaultdict[str, set[str]] = defaultdict(set)
        self._wanted = asyncio.Event()
        self._wanted_at = 0.0

    def of(self, bot_id: str) -> Reporter | None:
        """None for a bot that does not exist."""
        bot, last = self._bots.of(bot_id), self._last.get(bot_id)
        if last and self._bots.counts(bot, last[1].at):
            return Reporter(bot_id, bot, *last)
        return Reporter(bot_id, bot, None, None) if bot.known else None

    def going_by(self, name: str) -> list[str]:
        """The living bots that poll under this name, by id."""
        return self._living({name, *self._by_instance.get(name, ())}, name)

    def reporting(self, instance_id: str) -> list[str]:
        """The living bots whose last heartbeat gave this instance id."""
        return self._living(self._by_instance.get(instance_id, set()), instance_id)

    def _living(self, bot_ids: set[str], name: str) -> list[str]:
        namesakes = [each for each in map(self.of, sorted(bot_ids)) if each and each.name == name]
        return living(namesakes, self._stale_after, datetime.now(UTC))

    async def catch_up(self) -> None:
        self._wanted_at = time.monotonic()
        self._wanted.set()
        await super().catch_up()

    async def follow(self) -> None:
        while await self._wanted.wait():
            head = await self._log.head(self.stream)
            if not head.holds(self._origin, self.position):
                await self._recall()
                self._origin = head.origin
                self._progress.move(head.seq)
            async with self._log.read(self.stream, head, after=self.position) as read:
                async for batch in read:
                    small = await self._without_large(batch)
                    self._advance(small.after(self.position))
                    if time.monotonic() - self._wanted_at > _IDLE_SECONDS:
                        self._wanted.clear()
                        self.clear()
                        break
                    await batch.linger()

    async def _without_large(self, batch: Batch) -> Batch:
        """Those are taken here, off the event loop, which a flood of them would hold up."""
        small = []
        for message in batch.messages:
            if len(message.data) <= LARGE_BYTES:
                small.append(message)
            elif last := await read_sighting(message):
                self._remember(last.heartbeat, last.at)
        return replace(batch, messages=small)

    async def _recall(self) -> None:
        self.clear()
        async for _, sample in latest_samples(self._log):
            self._remember(sample.heartbeat, sample.at)
        await self._bots.catch_up()
        for bot_id in set(self._bots.ids()) - self._last.keys():
            if last := await recorded_sighting(self._log, self._bots.of(bot_id)):
                self._remember(last.heartbeat, last.at)

    def note(self, recorded: Recorded[Heartbeat]) -> None:
        self._remember(recorded.event, recorded.time)

    def clear(self) -> None:
        self._origin = ""
        self._last.clear()
        self._by_instance.clear()

    def _remember(self, heartbeat: Heartbeat, at: datetime) -> None:
        bot_id, instance_id = heartbeat.bot_id, heartbeat.instance_id or None
        before, heard = self._last.get(bot_id, (None, None))
        if heard and heard.at > at:
            return
        self._last[bot_id] = instance_id, Heard(at, heartbeat.condition, heartbeat.ping == "start")
        if before and before != instance_id:
            self._by_instance[before].discard(bot_id)
            if not self._by_instance[before]:
                del self._by_instance[before]
        if instance_id:
            self._by_instance[instance_id].add(bot_id)
