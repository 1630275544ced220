"""Publishes each pending command on its bot's subject: at once, and again until it is acked.

NATS tells nobody when a bot subscribes, but it tells a sender that nobody listens. So a bot that
did not listen is tried again soon, and one that did only after a pause.
"""

import asyncio
import heapq
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice

from pydantic_core import to_json

from ...core.errors import Unavailable
from ...core.log.connection import Connection
from ...core.log.log import Log
from ...core.waiting import each_of, first_of, within
from ...projections.commands.pending import PendingCommands
from ...projections.commands.reporters import Reporters
from ...projections.fleet.registry import BotRegistry
from ...rules.commands.commands import PendingCommand
from ...rules.transport import commands_for, subject_of
from .logins import LOGGED_IN

REPEAT_SECONDS = 3

_TICK_SECONDS = 0.25
_BOTS_AT_ONCE = 500
_LOOK_SECONDS = 1

Identified = Callable[[str, str], Awaitable[None]]
"""Records that a bot takes its commands with its key, under an instance id."""


@dataclass(slots=True)
class _Recipient:
    due: float = 0
    """When to send all of its commands again."""
    has: set[str] = field(default_factory=set)
    """The ids of those that it was sent while it listened."""


class CommandPublisher:
    def __init__(
        self,
        log: Log,
        pending: PendingCommands,
        bots: BotRegistry,
        reporters: Reporters,
        identified: Identified,
    ) -> None:
        self._log = log
        self._pending = pending
        self._bots = bots
        self._reporters = reporters
        self._identified = identified
        self._recipients: dict[str, _Recipient] = {}
        self._news: dict[str, None] = {}
        """The bots that have a new command, in order."""
        self._woken = asyncio.Event()

    async def run(self) -> None:
        connection, next_tick = self._log.connection, 0.0
        self._recipients.clear()
        async with connection.inbox(self._note_login, self._woken.set, LOGGED_IN):
            with self._pending.watching(self._note_command):
                while not connection.client.is_closed:
                    self._woken.clear()
                    bot_ids = set(islice(self._news, _BOTS_AT_ONCE))
                    if time.monotonic() >= next_tick:
                        next_tick = time.monotonic() + _TICK_SECONDS
                        bot_ids.update(self._overdue())
                    if bot_ids:
                        await self._serve(connection, bot_ids)
                    if not self._news:
                        pause = next_tick - time.monotonic() if self._recipients else None
                        await first_of(self._woken.wait(), seconds=pause)
        raise Unavailable("The connection to NATS was lost")

    def _note_command(self, bot_id: str) -> None:
        self._news[bot_id] = None
        self._woken.set()

    def _note_login(self, _: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        """What an earlier connection was sent does not count."""
        if (bot_id := body.decode()) in self._recipients:
            self._recipients[bot_id] = _Recipient()

    def _overdue(self) -> list[str]:
        now = time.monotonic()
        due = ((each.due, bot_id) for bot_id, each in self._recipients.items() if each.due <= now)
        return [bot_id for _, bot_id in heapq.nsmallest(_BOTS_AT_ONCE, due)]

    async def _serve(self, connection: Connection, bot_ids: set[str]) -> None:
        for bot_id in bot_ids:
            self._news.pop(bot_id, None)
        await self._pending.catch_up()
        await self._bots.catch_up()
        if any(self._bots.of(bot_id).command_keys for bot_id in bot_ids):
            with suppress(Unavailable, TimeoutError):  # a STOP does not wait for an instance id
                await within(_LOOK_SECONDS, self._reporters.catch_up())
        unsent = {bot_id: found for bot_id in bot_ids if (found := await self._unsent(bot_id))}
        recipients = {bot_id: self._recipients[bot_id] for bot_id in unsent}  # a login replaces one
        listening = await _publish(connection, unsent)
        for bot_id, recipient in recipients.items():
            if bot_id in listening:
                recipient.has.update(command.command_id for command in unsent[bot_id])
            else:
                recipient.due = time.monotonic()
        await each_of(
            listening, lambda each: self._identified(each, unsent[each][0].instance_id), at_once=32
        )

    async def _unsent(self, bot_id: str) -> list[PendingCommand]:
        if not (waiting := await self._pending.to_offer(bot_id, datetime.now(UTC))):
            self._recipients.pop(bot_id, None)
            return []
        recipient, bot = self._recipients.setdefault(bot_id, _Recipient()), self._bots.of(bot_id)
        if recipient.due <= (now := time.monotonic()):
            recipient.due, recipient.has = now + REPEAT_SECONDS, set()
        if not bot.command_keys:
            return []
        reporter = self._reporters.of(bot_id)
        fresh = [each for each in waiting if each.command_id not in recipient.has]
        return commands_for(fresh, bot_id, bot, reporter.instance_id if reporter else None)


async def _publish(connection: Connection, commands: dict[str, list[PendingCommand]]) -> set[str]:
    """Gives the bots that listen. Each one's first command finds that out."""
    if not commands:
        return set()
    bot_ids, listening = list(commands), set(commands)

    def no_responders(subject: bytes, *_: bytes) -> None:
        listening.discard(bot_ids[int(subject.rpartition(b".")[2])])

    inbox = connection.client.new_inbox()
    async with connection.inbox(no_responders, lambda: None, f"{inbox}.*"):
        for number, bot_id in enumerate(bot_ids):
            first, reply = to_json(commands[bot_id][0]), f"{inbox}.{number}"
            await connection.publish(subject_of(bot_id, "commands"), first, reply=reply)
        await connection.flush()
    for bot_id in listening:
        for command in commands[bot_id][1:]:
            await connection.publish(subject_of(bot_id, "commands"), to_json(command))
    return listening
