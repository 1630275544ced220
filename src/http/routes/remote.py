"""Remote commands: an admin issues them, and bots fetch and answer their own."""

import asyncio
import time
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, Field
from starlette.requests import Request

from ...commands import remote
from ...commands.errors import Conflict, NotFound
from ...commands.fleet import NoSuchBot
from ...commands.remote import Addressee, CommandId, InstanceId, NewCommand
from ...events.errors import Unavailable
from ...events.fleet import BotId, bot_subject
from ...events.inputs import Instant
from ...events.remote import CommandType, command_subject
from ...events.waiting import first_of, within
from ...projections.fleet import queries
from ...projections.fleet.roster import BotState
from ...projections.remote import tables
from ...projections.remote.tables import Command, CommandFilter
from ..access import ADMIN, INGEST
from ..credentials import Principal, Scope
from ..endpoint import Accepted, Page, Paging, Routes
from ..errors import HttpError
from ..plane import Plane
from ..streams import POLLS, occupying, require_room

routes = Routes("Commands")

MAX_POLLS = {POLLS: 5000}
_LOOK_SECONDS = 3
MISSING = {404: "No such command"}


@routes(
    "POST",
    "/commands",
    access=ADMIN,
    status=202,
    also={404: "No such bot or instance", 409: "The id is taken, or the instance is ambiguous"},
)
async def issue_command(plane: Plane, principal: Principal, body: NewCommand) -> Command:
    """Send a bot a command, which waits for it until it expires."""
    to, now = await _addressee(plane, body), datetime.now(UTC)
    command = remote.draft(body, to, principal.name, now)
    in_box = plane.remote.mailboxes.waiting_for(to.bot_id, now)
    waiting = sum((each.bot_id, each.life) == (to.bot_id, to.life) for each in in_box)
    await plane.commands.execute(
        plane.remote.history,
        command_subject(command.command_id),
        lambda known: remote.issue(known, command, waiting, now),
    )
    return Command(**vars(command), status="PENDING", acks=[])


async def _addressee(plane: Plane, wanted: NewCommand) -> Addressee:
    bot_id, instance_id = wanted.bot_id, wanted.instance_id
    if bot_id is None:
        assert instance_id
        bot_id = await _only_claimant(plane, instance_id)
    if not await queries.is_listed(plane.views, plane.roster, bot_id):
        raise NoSuchBot
    try:
        instance_id, shared = await within(_LOOK_SECONDS, _whereabouts(plane, bot_id, instance_id))
    except (Unavailable, TimeoutError):
        shared = True  # a bot that says who it is gets the command all the same
    return Addressee(bot_id, _bot(plane, bot_id).life, instance_id, shared)


async def _whereabouts(
    plane: Plane, bot_id: str, instance_id: str | None
) -> tuple[str | None, bool]:
    """The bot's instance, and whether another bot goes by the name under which it polls."""
    instance_id = instance_id or await queries.reported_instance_id(plane.views, bot_id)
    name = instance_id or bot_id
    others = {*await queries.claimants(plane.views, name)}
    if _bot(plane, name).known:
        others.add(name)
    return instance_id, bool(others - {bot_id})


async def _only_claimant(plane: Plane, instance_id: str) -> str:
    match await queries.claimants(plane.views, instance_id):
        case []:
            raise NotFound("No bot reports this instance id")
        case [bot_id]:
            return bot_id
    raise Conflict("Several bots report this instance id: give bot_id")


class CommandsQuery(CommandFilter, Paging):
    pass


@routes("GET", "/commands", access=ADMIN, quiet=True)
async def list_commands(plane: Plane, query: CommandsQuery) -> Page[Command]:
    """List commands, newest first."""
    now = datetime.now(UTC)
    return query.of(*await tables.list_commands(plane.views, query, now, query.limit, query.offset))


@routes("GET", "/commands/{command_id}", access=ADMIN, also=MISSING)
async def get_command(plane: Plane, command_id: CommandId) -> Command:
    """Show a command, with its status and acks."""
    if command := await tables.find_command(plane.views, command_id, datetime.now(UTC)):
        return command
    raise remote.NoSuchCommand


class Poll(BaseModel):
    wait: float = Field(
        0, ge=0, le=60, allow_inf_nan=False, description="Seconds to wait for one, if there is none"
    )
    bot_id: BotId | None = Field(None, description="Who asks, under the shared ingest token")


class PendingCommand(BaseModel):
    command_id: str
    instance_id: str
    command_type: CommandType
    issued_at: Instant
    expires_at: Instant
    payload: dict[str, Any]


@routes(
    "GET",
    "/instances/{instance_id}/commands/pending",
    access=INGEST,
    also={429: "Too many bots are waiting"},
    quiet=True,
)
async def poll_commands(
    plane: Plane, principal: Principal, request: Request, instance_id: InstanceId, query: Poll
) -> list[PendingCommand]:
    """List the caller's commands that have no ack and have not expired, oldest first."""
    bot_id = query.bot_id or principal.bot_id
    deadline = time.monotonic() + query.wait
    with plane.remote.mailboxes.bell(bot_id or instance_id) as bell:
        while not (found := await _pending(plane, principal, bot_id, instance_id)):
            if not (query.wait and await _rings(plane, bell, deadline)):
                break
            await INGEST.admit(plane.gate, request)  # its key may have been revoked meanwhile
    return found


async def _pending(
    plane: Plane, principal: Principal, bot_id: str | None, instance_id: str
) -> list[PendingCommand]:
    await plane.remote.mailboxes.catch_up()
    await plane.roster.catch_up()
    if bot_id and not _acts_as(plane, principal, bot_id):
        raise HttpError(403, "This bot's commands need its own key")
    return [
        PendingCommand(**vars(command) | {"instance_id": instance_id})
        for command in plane.remote.mailboxes.waiting_for(bot_id or instance_id, datetime.now(UTC))
        if remote.is_for(command, bot_id, instance_id)
        and command.life == _bot(plane, command.bot_id).life
        and _acts_as(plane, principal, command.bot_id)
    ]


async def _rings(plane: Plane, bell: asyncio.Event, deadline: float) -> bool:
    """False if the time runs out first, or the server stops."""
    require_room(plane, MAX_POLLS)
    with occupying(plane, MAX_POLLS):
        await first_of(bell.wait(), plane.stopping.wait(), seconds=deadline - time.monotonic())
    rang = bell.is_set()
    bell.clear()
    return rang


@routes(
    "POST",
    "/commands/{command_id}/ack",
    access=INGEST,
    status=202,
    also=MISSING | {409: "It has ended, or expired before it was accepted"},
)
async def acknowledge_command(
    plane: Plane, principal: Principal, command_id: CommandId, body: remote.Answer
) -> Accepted:
    """Say that a command was accepted, or how it ended. It is not delivered again."""
    subject = command_subject(command_id)
    command = (await plane.remote.history.load(subject))[0].issued
    await plane.roster.catch_up()
    if command is None or not _acts_as(plane, principal, command.bot_id):
        raise remote.NoSuchCommand
    bot = _bot(plane, command.bot_id)
    await plane.commands.execute(
        plane.remote.history,
        subject,
        lambda known: remote.acknowledge(known, bot, body, datetime.now(UTC)),
    )
    return Accepted()


def _acts_as(plane: Plane, principal: Principal, bot_id: str) -> bool:
    """The shared token counts only for a bot that has no key."""
    if principal.bot_id:
        return principal.bot_id == bot_id
    return Scope.ADMIN in principal.scopes or not _bot(plane, bot_id).keys


def _bot(plane: Plane, bot_id: str) -> BotState:
    return plane.roster.known(bot_subject(bot_id))[0]
