"""Fetches an operator's commands, and runs each at most once and never after it has expired.

A command is run only once botplane has recorded it as accepted, after which it is never listed
again. So a bot that dies in the middle of one does not repeat it.
"""

import asyncio
import inspect
import json
import secrets
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ..core.errors import printable
from ..core.log.events import token
from .background import Background
from .errors import Refused
from .heartbeats import Heartbeats
from .link import TIMEOUT, Link
from .messages import Messages
from .outbox import Outbox
from .retrying import Retrier, logger, steady

POLL_SECONDS = 20
PATIENCE_SECONDS = 5.0
"""How long a handler may hold up the commands behind it."""
MAX_REASON = 250

_TOO_LATE = "REJECTED_EXPIRED", "It expired before the bot could run it"


class Command(BaseModel):
    """What an operator asks of the bot."""

    model_config = ConfigDict(frozen=True, validate_by_name=True)

    id: str = Field(alias="command_id")
    type: str = Field(alias="command_type")
    payload: Annotated[dict[str, Any], BeforeValidator(lambda given: given or {})] = {}
    issued_at: datetime
    expires_at: datetime


class CommandFailed(Exception):
    """From a handler that foresaw the failure: its text is the whole reason."""


Handler = Callable[[Command], Any]
Outcome = tuple[str, str | None]


@dataclass(frozen=True)
class AcceptedCommand:
    """An accepted command. Its deadline is checked at the last moment, where the handler runs."""

    handler: Handler
    command: Command
    deadline: float
    messages: Messages

    def run(self) -> Outcome:
        if steady() >= self.deadline:
            return _TOO_LATE
        try:
            result = self.handler(self.command)
            return _completed(asyncio.run(result) if inspect.iscoroutine(result) else result)
        except BaseException as error:
            return self._failed(error)

    async def run_async(self) -> Outcome:
        if steady() >= self.deadline:
            return _TOO_LATE
        try:
            result = self.handler(self.command)
            return _completed(await result if inspect.isawaitable(result) else result)
        except Exception as error:
            return self._failed(error)

    def _failed(self, error: BaseException) -> Outcome:
        if isinstance(error, CommandFailed):
            return "FAILED", self.messages.own(str(error))
        logger.error("The handler for %s failed", self.command.type, exc_info=error)
        return "FAILED", self.messages.line(error, MAX_REASON)


def _completed(result: object) -> Outcome:
    return "COMPLETED", result if isinstance(result, str) else None


Dispatch = Callable[[AcceptedCommand], Awaitable[Outcome]]


class Commands:
    def __init__(
        self,
        background: Background,
        link: Link,
        heartbeats: Heartbeats,
        dispatch: Dispatch,
        messages: Messages,
    ) -> None:
        self._bot_id = heartbeats.current.bot_id
        self.acks = Outbox(background, self._bot_id, "acks")
        self.patience: float | None = PATIENCE_SECONDS
        self._background = background
        self._link = link
        self._heartbeats = heartbeats
        self._dispatch = dispatch
        self._messages = messages
        self._retrier = Retrier(self._bot_id, "commands")
        self._handlers: dict[str, Handler] = {}
        self._claim = secrets.token_hex(8)
        self._wanted = asyncio.Event()
        self._taken: deque[str] = deque(maxlen=1000)
        self._running: dict[asyncio.Task[None], Command] = {}

    def register(self, command_type: str, handler: Handler) -> None:
        self._handlers[command_type.upper()] = handler
        self._background.call(self._wanted.set)

    async def run(self) -> None:
        if not self._handlers:
            await self._wanted.wait()
        while True:
            try:
                fresh = [c for c in await self._poll() if c.id not in self._taken]
                for command in fresh:
                    await self._take(command)
                self._retrier.over()
                await asyncio.sleep(0 if fresh else 0.5)  # in case the poll did not wait
            except Exception as error:
                await asyncio.sleep(self._retrier.note(error))

    async def finish(self, seconds: float) -> None:
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)
        for task, command in tuple(self._running.items()):
            if task.cancel():
                self._report(command, "FAILED", "The bot exited before the handler had finished")

    async def _poll(self) -> list[Command]:
        instance_id = self._heartbeats.current.instance_id or self._bot_id
        listed = await self._link.get(
            f"/instances/{token(instance_id)}/commands/pending",
            self._link.config.for_itself,
            POLL_SECONDS + TIMEOUT,
            wait=POLL_SECONDS,
            bot_id=self._bot_id,
        )
        return [Command.model_validate(item) for item in listed]

    async def _take(self, command: Command) -> None:
        if (handler := self._handlers.get(command.type)) is None:
            self._taken.append(command.id)
            self._report(command, "FAILED", f"This bot has no handler for {command.type}")
            return
        asked = steady()  # this machine's idea of the time of day plays no part
        deadline = asked + (command.expires_at - await self._link.server_time()).total_seconds()
        try:
            await self._retrier.outlast(partial(self._ack, command, "ACCEPTED"))
        except Refused as refusal:
            if refusal.status not in (404, 409):
                raise
            logger.warning("%s: %s was not run: %s", self._bot_id, command.type, refusal)
            self._taken.append(command.id)
            return
        except asyncio.CancelledError:
            self._report(command, "FAILED", "The bot exited without running it")
            raise
        self._taken.append(command.id)
        accepted = AcceptedCommand(handler, command, deadline, self._messages)
        task = asyncio.create_task(self._carry_out(accepted))
        self._running[task] = command
        task.add_done_callback(self._running.pop)
        await asyncio.wait([task], timeout=self.patience)

    async def _carry_out(self, accepted: AcceptedCommand) -> None:
        try:
            self._report(accepted.command, *await self._dispatch(accepted))
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            self._report(accepted.command, "FAILED", "The handler was cancelled")

    def _report(self, command: Command, status: str, reason: str | None) -> None:
        reason = printable(reason[:MAX_REASON])[:MAX_REASON] if reason else None
        self.acks.put(command.id, partial(self._ack, command, status, reason))

    async def _ack(self, command: Command, status: str, reason: str | None = None) -> None:
        body = json.dumps({"status": status, "reason": reason, "claim": self._claim}).encode()
        path = f"/commands/{token(command.id)}/ack"
        await self._link.send("POST", path, self._link.config.for_itself, body)
