"""The commands that wait for their bots, in memory, so that delivery needs no database."""

import asyncio
import heapq
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from ...events.base import Recorded
from ...events.log import Log
from ...events.remote import COMMANDS, CommandEvent, CommandIssued
from ..memory import Follower


def _names(command: CommandIssued) -> set[str]:
    return {command.bot_id, command.instance_id or command.bot_id}


class Mailboxes(Follower):
    """A command is filed under its bot's id and its instance's, until an ack or its expiry."""

    stream = COMMANDS

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self._unanswered: dict[str, CommandIssued] = {}
        self._boxes: defaultdict[str, dict[str, CommandIssued]] = defaultdict(dict)
        self._expiries: list[tuple[datetime, str]] = []
        self._bells: defaultdict[str, set[asyncio.Event]] = defaultdict(set)

    def note(self, recorded: Recorded[CommandEvent]) -> None:
        if isinstance(command := recorded.event, CommandIssued):
            self._unanswered[command.command_id] = command
            heapq.heappush(self._expiries, (command.expires_at, command.command_id))
            for name in _names(command):
                self._boxes[name][command.command_id] = command
                for bell in self._bells.get(name, ()):
                    bell.set()
        else:
            self._remove(command.command_id)
        while self._expiries and self._expiries[0][0] <= recorded.time:
            self._remove(heapq.heappop(self._expiries)[1])

    def clear(self) -> None:
        for held in (self._unanswered, self._boxes, self._expiries):
            held.clear()

    def waiting_for(self, name: str, now: datetime) -> list[CommandIssued]:
        """Oldest first."""
        return [each for each in self._boxes.get(name, {}).values() if each.expires_at > now]

    @contextmanager
    def bell(self, name: str) -> Iterator[asyncio.Event]:
        """An event that is set whenever a command is filed under `name`."""
        self._bells[name].add(bell := asyncio.Event())
        try:
            yield bell
        finally:
            self._bells[name].remove(bell)
            if not self._bells[name]:
                del self._bells[name]

    def _remove(self, command_id: str) -> None:
        command = self._unanswered.pop(command_id, None)
        for name in _names(command) if command else ():
            del self._boxes[name][command_id]
            if not self._boxes[name]:
                del self._boxes[name]
