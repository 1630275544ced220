"""Gives each bot its own part of the fleet commands that are stored.

Every process runs one. The log refuses a command that exists, so any may finish another's work.
"""

import asyncio
from contextlib import suppress

from pydantic_core import to_json

from ...core.errors import Unavailable, WriteConflict
from ...core.log.actors import acting_as
from ...core.log.log import MAX_APPEND, Log
from ...core.log.runner import RuleRunner
from ...core.waiting import within
from ...events.commands import command_subject, fleet_command_subject
from ...projections.commands.fleet import FleetCommand, FleetCommands, UnsentFleetCommands
from ...rules.commands import fleet as rules

_TAKE_OVER_SECONDS = 2
_WAIT_SECONDS = 2
_BATCH_BYTES = 2 * 1024 * 1024


class FanOut:
    def __init__(
        self, log: Log, runner: RuleRunner, commands: FleetCommands, unsent: UnsentFleetCommands
    ) -> None:
        self._log = log
        self._runner = runner
        self._commands = commands
        self._unsent = unsent
        self._turn = asyncio.Lock()

    async def run(self) -> None:
        """The process that took the request gets a head start."""
        while True:
            while self._unsent.oldest is None:
                await self._unsent.moved_from(self._unsent.position)
            await asyncio.sleep(_TAKE_OVER_SECONDS)
            await self._finish()

    async def hasten(self) -> None:
        """Begin now, and wait a little. What is left goes on, or is taken up by `run`."""
        with suppress(Unavailable, TimeoutError):
            await within(_WAIT_SECONDS, self._finish())

    async def _finish(self) -> None:
        """Oldest first, so that a START never overtakes the STOP before it."""
        await self._unsent.catch_up()
        while self._unsent.oldest is not None:
            async with self._turn:
                if (fleet_command_id := self._unsent.oldest) is not None:
                    await self._send(fleet_command_id)
                    await self._unsent.catch_up()

    async def _send(self, fleet_command_id: str) -> None:
        if (command := await self._commands.find(fleet_command_id)) is None:
            raise Unavailable("A fleet command is missing from the log")
        with acting_as(command.actor):  # not whoever's request happens to finish it
            while not await self._store_missing(command):
                await asyncio.sleep(0.1)
                await command.catch_up()
            subject = fleet_command_subject(fleet_command_id)
            await self._runner.execute(self._commands, subject, rules.mark_sent)

    async def _store_missing(self, command: FleetCommand) -> bool:
        """False if another process has stored some meanwhile."""
        issued, missing = command.issued, [part for part in command.parts if not part.stored]
        size = min(MAX_APPEND, _BATCH_BYTES // len(to_json(issued.payload)))
        for start in range(0, len(missing), size):
            batch = {
                command_subject(part.command_id): rules.command_for(issued, part)
                for part in missing[start : start + size]
            }
            try:
                await self._log.append_first(batch)
            except WriteConflict:
                return False
        return True
