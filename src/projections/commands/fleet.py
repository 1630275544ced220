"""Fleet commands, read from the log when they are asked for, so that they need no database."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress

from ...core.errors import Invalid, Unavailable, UnknownEvent
from ...core.log.events import Event, Message, Recorded, Stream
from ...core.log.log import Log
from ...core.projecting.history import History
from ...core.projecting.memory import Follower
from ...events import commands as events
from ...events.commands import COMMANDS, FLEET_COMMANDS, FleetCommandIssued, Target
from ...events.fleet import FLEET, BotDeleted
from .fleet_state import FleetCommandState, Part, evolve, parts_of

_REMEMBERED = 8


class FleetCommand:
    """A fleet command with its bots' parts, as far as the log has been read."""

    def __init__(
        self, log: Log, issued: FleetCommandIssued, targets: tuple[Target, ...], actor: str | None
    ) -> None:
        self.issued = issued
        self.actor = actor
        self._log = log
        self._by_bot = parts_of(issued, targets)
        self._by_subject = {events.command_subject(p.command_id): p for p in self._by_bot.values()}
        self._positions = {COMMANDS: issued.commands_after, FLEET: issued.fleet_after}
        self._turn = asyncio.Lock()

    @property
    def parts(self) -> Iterable[Part]:
        return self._by_bot.values()

    async def catch_up(self) -> None:
        async with self._turn:
            async for recorded in self._news(COMMANDS, lambda m: m.subject in self._by_subject):
                part = self._by_subject[recorded.subject]
                part.stored = True
                if isinstance(ack := recorded.event, events.CommandAcked):
                    part.answer, part.answered_at, part.reason = (
                        ack.status,
                        recorded.time,
                        ack.reason,
                    )
            deletion = BotDeleted.opening()
            async for recorded in self._news(FLEET, lambda m: m.data.startswith(deletion)):
                deleted = self._by_bot.get(recorded.event.bot or "")
                if deleted and recorded.time <= self.issued.expires_at:
                    deleted.revoked = True

    async def _news(
        self, stream: Stream, wanted: Callable[[Message], bool]
    ) -> AsyncIterator[Recorded[Event]]:
        after, until = self._positions[stream], (await self._log.head(stream)).seq
        if after >= until:
            return
        async for message in self._log.between(stream, after, until):
            if wanted(message):
                try:
                    with suppress(Invalid):  # the stream's projectors list it
                        yield stream.read(message)
                except UnknownEvent as unknown:
                    raise Unavailable(str(unknown)) from None
        self._positions[stream] = until


class FleetCommands:
    """One may have 100,000 targets, so only the last few that were asked for stay in memory."""

    stream = FLEET_COMMANDS

    def __init__(self, log: Log) -> None:
        self._log = log
        self._recent: OrderedDict[tuple[str, str], FleetCommand] = OrderedDict()

    async def load(self, subject: str) -> tuple[FleetCommandState, int]:
        return await History(self._log, self.stream, FleetCommandState(), evolve).load(subject)

    async def find(self, fleet_command_id: str) -> FleetCommand | None:
        """With everything that the log holds now."""
        key = (self._log.connection.id, fleet_command_id)  # another may be to another log
        if (found := self._recent.pop(key, None)) is None:
            state, _ = await self.load(events.fleet_command_subject(fleet_command_id))
            if state.issued is None:
                return None
            found = FleetCommand(self._log, state.issued, state.targets, state.actor)
        self._recent[key] = found
        if len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)
        await found.catch_up()
        return found


class UnsentFleetCommands(Follower):
    """Those of which some bot may still lack its part."""

    stream = FLEET_COMMANDS

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self._ids: dict[str, None] = {}

    @property
    def oldest(self) -> str | None:
        return next(iter(self._ids), None)

    def note(self, recorded: Recorded[events.FleetCommandEvent]) -> None:
        if isinstance(event := recorded.event, FleetCommandIssued):
            self._ids[event.fleet_command_id] = None
        elif isinstance(event, events.FleetCommandSent):
            self._ids.pop(event.fleet_command_id, None)

    def clear(self) -> None:
        self._ids.clear()
