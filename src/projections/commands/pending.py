"""The commands that wait for their bots, in memory, so that delivery needs no database."""

import asyncio
import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime

from ...core.log.events import Recorded
from ...core.log.log import Log
from ...core.projecting.memory import Follower
from ...events.commands import COMMANDS, CommandEvent, CommandIssued, CommandType


def _names(command: CommandIssued) -> set[str]:
    return {command.bot_id, command.instance_id or command.bot_id}


class PendingCommands(Follower):
    """A command is filed under its bot's id and its instance's, until an ack or its expiry."""

    stream = COMMANDS

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self._unanswered: dict[str, CommandIssued] = {}
        self._sequences: dict[str, int] = {}
        self._by_name: defaultdict[str, dict[str, CommandIssued]] = defaultdict(dict)
        self._expiries: list[tuple[datetime, str]] = []
        self._arrivals: defaultdict[str, set[asyncio.Event]] = defaultdict(set)
        self._watchers: set[Callable[[str], None]] = set()

    def note(self, recorded: Recorded[CommandEvent]) -> None:
        if isinstance(command := recorded.event, CommandIssued):
            self._unanswered[command.command_id] = command
            self._sequences[command.command_id] = recorded.seq
            heapq.heappush(self._expiries, (command.expires_at, command.command_id))
            for name in _names(command):
                self._by_name[name][command.command_id] = command
                for arrival in self._arrivals.get(name, ()):
                    arrival.set()
            for notify in self._watchers:
                notify(command.bot_id)
        else:
            self._remove(command.command_id)
        while self._expiries and self._expiries[0][0] <= recorded.time:
            self._remove(heapq.heappop(self._expiries)[1])

    def clear(self) -> None:
        for held in (self._unanswered, self._sequences, self._by_name, self._expiries):
            held.clear()

    def waiting_for(self, name: str, now: datetime) -> list[CommandIssued]:
        """Oldest first."""
        return [each for each in self._by_name.get(name, {}).values() if each.expires_at > now]

    async def to_offer(self, name: str, now: datetime) -> list[CommandIssued]:
        """Those whose ack the log may have lost are not offered again, other than a STOP."""
        loss, waiting = await self._log.integrity.loss_of(COMMANDS), self.waiting_for(name, now)
        return [
            each
            for each in waiting
            if each.command_type == "STOP"
            or not (loss and loss.may_follow(self._sequences[each.command_id]))
        ]

    def bots_awaiting(self, *types: CommandType, now: datetime) -> set[str]:
        waiting = (each for each in self._unanswered.values() if each.expires_at > now)
        return {each.bot_id for each in waiting if each.command_type in types}

    @contextmanager
    def arrival(self, name: str) -> Iterator[asyncio.Event]:
        """An event that is set whenever a command is filed under `name`."""
        self._arrivals[name].add(arrival := asyncio.Event())
        try:
            yield arrival
        finally:
            self._arrivals[name].remove(arrival)
            if not self._arrivals[name]:
                del self._arrivals[name]

    @contextmanager
    def watching(self, notify: Callable[[str], None]) -> Iterator[None]:
        """Tells the id of each bot that has a command now, and of each that gets one."""
        for command in self._unanswered.values():
            notify(command.bot_id)
        self._watchers.add(notify)
        try:
            yield
        finally:
            self._watchers.remove(notify)

    def _remove(self, command_id: str) -> None:
        command = self._unanswered.pop(command_id, None)
        self._sequences.pop(command_id, None)
        for name in _names(command) if command else ():
            del self._by_name[name][command_id]
            if not self._by_name[name]:
                del self._by_name[name]
