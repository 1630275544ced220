"""Commands: an admin issues them, and bots fetch and answer their own."""

import asyncio
import time
import uuid
from datetime import UTC, datetime

from pydantic import BaseModel, Field
from starlette.requests import Request

from ....core.errors import Conflict, NotFound, Unavailable
from ....core.waiting import first_of, within
from ....events.commands import CommandIssued, command_subject
from ....events.fleet import BotId, bot_subject
from ....projections.commands import tables
from ....projections.commands.delivery import Delivery
from ....projections.commands.reporters import Reporters
from ....projections.commands.tables import Command, CommandFilter
from ....projections.fleet.registry import BotRegistry
from ....projections.fleet.state import BotState
from ....rules.commands import commands as rules
from ....rules.commands.commands import (
    DEFAULT_LIFE,
    CommandId,
    InstanceId,
    NewCommand,
    PendingCommand,
    Recipient,
)
from ....rules.fleet.bots import NoSuchBot
from ...access import ADMIN, COMMANDS
from ...credentials import Principal, Scope
from ...endpoint import Accepted, Page, Paging, Routes
from ...errors import HttpError
from ...plane import Plane
from ...streams import POLLS, counted_as_open, require_capacity
from .acks import Acks, acts_as
from .context import CommandsContext
from .polls import PollRecorder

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
    to = await _recipient(plane, body)
    await plane[CommandsContext].send_fleet_commands()  # or an earlier one could overtake this
    now = datetime.now(UTC)
    command = draft(body, to, principal.name, now)
    waiting = plane[CommandsContext].pending.waiting_for(to.bot_id, now)
    await plane.runner.execute(
        plane[CommandsContext].history,
        command_subject(command.command_id),
        lambda known: rules.issue(known, command, waiting, now),
    )
    return (await _explained(plane, [Command(**vars(command), status="PENDING", acks=[])]))[0]


def draft(wanted: NewCommand, to: Recipient, by: str, now: datetime) -> CommandIssued:
    issued_at = wanted.issued_at or now
    return CommandIssued(
        **vars(to),
        command_id=wanted.command_id or str(uuid.uuid4()),
        pinned=wanted.instance_id is not None,
        command_type=wanted.command_type,
        payload=wanted.payload or {},
        issued_at=issued_at,
        expires_at=wanted.expires_at or min(issued_at, now) + DEFAULT_LIFE,
        issued_by=by,
    )


async def _recipient(plane: Plane, wanted: NewCommand) -> Recipient:
    bot_id, instance_id = wanted.bot_id, wanted.instance_id
    if bot_id is None:
        assert instance_id
        bot_id = await _only_bot_reporting(plane, instance_id)
    await plane[BotRegistry].catch_up()
    try:
        await within(_LOOK_SECONDS, plane[Reporters].catch_up())
    except (Unavailable, TimeoutError):
        if not _bot(plane, bot_id).known:
            raise Unavailable("Still reading the heartbeats") from None
        return Recipient(bot_id, _bot(plane, bot_id).life, instance_id, shared=True)
    if not plane[Reporters].of(bot_id):
        raise NoSuchBot
    return Recipient(bot_id, _bot(plane, bot_id).life, *_instance_of(plane, bot_id, instance_id))


def _instance_of(plane: Plane, bot_id: str, instance_id: str | None) -> tuple[str | None, bool]:
    """The bot's instance, and whether another bot goes by the name under which it polls."""
    reporter = plane[Reporters].of(bot_id)
    instance_id = instance_id or (reporter.instance_id if reporter else None)
    return instance_id, bool({*plane[Reporters].going_by(instance_id or bot_id)} - {bot_id})


async def _only_bot_reporting(plane: Plane, instance_id: str) -> str:
    await plane[BotRegistry].catch_up()
    await plane[Reporters].catch_up()
    match plane[Reporters].reporting(instance_id):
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
    found, total = await tables.list_commands(plane.views, query, now, query.limit, query.offset)
    return query.of(await _explained(plane, found), total)


@routes("GET", "/commands/{command_id}", access=ADMIN, also=MISSING)
async def get_command(plane: Plane, command_id: CommandId) -> Command:
    """Show a command, with its status and acks."""
    if command := await tables.find_command(plane.views, command_id, datetime.now(UTC)):
        return (await _explained(plane, [command]))[0]
    raise rules.NoSuchCommand


async def _explained(plane: Plane, commands: list[Command]) -> list[Command]:
    unfetched = [each for each in commands if each.status in ("PENDING", "EXPIRED")]
    addresses = [(each.bot_id, each.instance_id if each.pinned else None) for each in unfetched]
    for each, problem in zip(unfetched, await plane[Delivery].problems(addresses), strict=True):
        each.delivery_problem = problem
    return commands


class Poll(BaseModel):
    wait: float = Field(
        0, ge=0, le=60, allow_inf_nan=False, description="Seconds to wait for one, if there is none"
    )
    bot_id: BotId | None = Field(None, description="Who asks, under the shared ingest token")


@routes(
    "GET",
    "/instances/{instance_id}/commands/pending",
    access=COMMANDS,
    also={429: "Too many bots are waiting"},
    quiet=True,
)
async def poll_commands(
    plane: Plane, principal: Principal, request: Request, instance_id: InstanceId, query: Poll
) -> list[PendingCommand]:
    """List the caller's commands that have no ack and have not expired, oldest first."""
    bot_id = query.bot_id or principal.bot_id
    deadline = time.monotonic() + query.wait
    with plane[CommandsContext].pending.arrival(bot_id or instance_id) as arrival:
        while not (found := await _pending(plane, principal, bot_id, instance_id)):
            if not (query.wait and await _arrives(plane, arrival, deadline)):
                break
            await COMMANDS.admit(plane.auth, request)  # its key may have been revoked meanwhile
    return found


async def _pending(
    plane: Plane, principal: Principal, bot_id: str | None, instance_id: str
) -> list[PendingCommand]:
    await plane[CommandsContext].pending.catch_up()
    await plane[BotRegistry].catch_up()
    by_token = not principal.bot_id and Scope.ADMIN not in principal.scopes
    if bot_id and not acts_as(plane[BotRegistry], principal, bot_id):
        if by_token:
            await plane[PollRecorder].refused(bot_id)
        raise HttpError(403, "This bot's commands need its own key")
    if bot_id is None:
        bot_id = await _poller(plane, instance_id, record=by_token)
    elif Scope.ADMIN not in principal.scopes:
        await plane[PollRecorder].identified(bot_id, instance_id)
    if bot_id is None or not acts_as(plane[BotRegistry], principal, bot_id):
        return []
    waiting = await plane[CommandsContext].pending.to_offer(bot_id, datetime.now(UTC))
    return rules.offer(waiting, bot_id, _bot(plane, bot_id), instance_id)


async def _poller(plane: Plane, name: str, *, record: bool) -> str | None:
    """The one bot that can be polling under this name without saying who it is."""
    await plane[Reporters].catch_up()
    waiting = plane[CommandsContext].pending.waiting_for(name, datetime.now(UTC))
    if not (bot_ids := {*plane[Reporters].going_by(name)}):
        bot_ids = rules.left_behind(waiting, name) | (
            {name} if plane[Reporters].of(name) else set()
        )
    if len(bot_ids) != 1:
        if bot_ids and record:
            await plane[PollRecorder].ambiguous(name)
        return None
    (bot_id,) = bot_ids
    if record and _bot(plane, bot_id).command_keys:
        await plane[PollRecorder].refused(bot_id)
    return bot_id


async def _arrives(plane: Plane, arrival: asyncio.Event, deadline: float) -> bool:
    """False if the time runs out first, or the server stops."""
    require_capacity(plane, MAX_POLLS)
    with counted_as_open(plane, MAX_POLLS):
        await first_of(arrival.wait(), plane.stopping.wait(), seconds=deadline - time.monotonic())
    arrived = arrival.is_set()
    arrival.clear()
    return arrived


@routes(
    "POST",
    "/commands/{command_id}/ack",
    access=COMMANDS,
    status=202,
    also=MISSING | {409: "It has ended, or expired before it was accepted"},
)
async def acknowledge_command(
    plane: Plane, principal: Principal, command_id: CommandId, body: rules.Answer
) -> Accepted:
    """Say that a command was accepted, or how it ended. It is not delivered again."""
    await plane[Acks].record(principal, command_id, body)
    return Accepted()


def _bot(plane: Plane, bot_id: str) -> BotState:
    return plane[BotRegistry].known(bot_subject(bot_id))[0]
