"""Fleet commands: one request for many bots. None of these routes needs the database."""

import uuid
from collections import Counter
from datetime import UTC, datetime
from typing import get_args

from pydantic import BaseModel, Field

from ....events.commands import COMMANDS, FleetCommandIssued, fleet_command_subject
from ....projections.commands.delivery import Delivery
from ....projections.commands.fleet import FleetCommand, FleetCommands
from ....projections.commands.reporters import Reporters
from ....projections.commands.state import Status
from ....projections.fleet.from_log import all_bots, matches
from ....projections.fleet.registry import BotRegistry
from ....projections.instances.registry import InstanceRegistry
from ....rules.commands import fleet as rules
from ....rules.commands.commands import CommandId
from ....rules.commands.fleet import NewFleetCommand
from ....rules.commands.outcomes import Outcome, Terms, shortfall
from ...access import ADMIN
from ...credentials import Principal
from ...endpoint import Page, Paging, Routes
from ...plane import Plane
from ..fleet.context import FleetContext
from .context import CommandsContext

routes = Routes("Commands")

MISSING = {404: "No such fleet command"}


class IssuedFleetCommand(BaseModel):
    id: str
    total: int = Field(description="How many bots get the command")
    skipped: int = Field(description="How many were left out of a STOP, being stopped")


@routes(
    "POST",
    "/api/v1/fleet/commands",
    access=ADMIN,
    status=202,
    also={404: "No such bot", 409: "Another request has this id"},
)
async def issue_fleet_command(
    plane: Plane, principal: Principal, body: NewFleetCommand
) -> IssuedFleetCommand:
    """Send many bots a command. The same request under the same id gets its first answer."""
    fleet_command_id = body.id or str(uuid.uuid4())
    known, _ = await plane[FleetCommands].load(fleet_command_subject(fleet_command_id))
    issued = known.issued if rules.is_retry(known, body) else None
    issued = issued or await _store(plane, body, fleet_command_id, principal.name)
    await plane[CommandsContext].send_fleet_commands()
    return IssuedFleetCommand(id=fleet_command_id, total=issued.total, skipped=issued.skipped)


async def _store(
    plane: Plane, wanted: NewFleetCommand, fleet_command_id: str, by: str
) -> FleetCommandIssued:
    log, bots, stale_after = plane.log, plane[BotRegistry], plane[FleetContext].stale_after
    instances, pending = plane[InstanceRegistry], plane[CommandsContext].pending
    commands_after, now = (await log.head(COMMANDS)).seq, datetime.now(UTC)
    # Before the instances are read, since a START ceases to wait once its instance has taken it.
    await pending.catch_up()
    starting = pending.bots_awaiting("START", "RESTART", now=now)
    listed = await all_bots(log, bots, instances, stale_after, now)
    states = {bot.bot_id: bots.of(bot.bot_id) for bot in listed}
    starting |= {each.name for each in instances.latest.by_id.values() if each.running}
    fleet = rules.Fleet(
        listed, states.__getitem__, starting, stale_after, commands_after, bots.position
    )
    outcome = await plane.runner.execute(
        plane[FleetCommands],
        fleet_command_subject(fleet_command_id),
        lambda known: rules.issue(
            known, wanted, fleet, matches, fleet_command_id=fleet_command_id, by=by, now=now
        ),
    )
    issued = outcome.before.issued or outcome.events[-1]
    assert isinstance(issued, FleetCommandIssued)
    return issued


class FleetCommandProgress(BaseModel):
    total: int
    by_status: dict[Status, int] = Field(description="A status that no command has is left out")
    outstanding: list[str] = Field(description="The bots whose command is not COMPLETED")


@routes("GET", "/api/v1/fleet/commands/{fleet_command_id}", access=ADMIN, also=MISSING, quiet=True)
async def get_fleet_command(plane: Plane, fleet_command_id: CommandId) -> FleetCommandProgress:
    """Count the statuses of a fleet command's commands."""
    command = await _existing(plane, fleet_command_id)
    expired = command.issued.expires_at <= datetime.now(UTC)
    return FleetCommandProgress(
        total=command.issued.total,
        by_status=Counter(part.status(expired=expired) for part in command.parts),
        outstanding=[part.target.bot_id for part in command.parts if part.answer != "COMPLETED"],
    )


class UnobeyedCommand(BaseModel):
    bot_id: str
    command_id: str
    status: Status
    outcome: Outcome = Field(description="Only one that is `awaited` is expected to change")
    detail: str = Field(description="The reason, in words")


@routes(
    "GET",
    "/api/v1/fleet/commands/{fleet_command_id}/unobeyed",
    access=ADMIN,
    also=MISSING,
    quiet=True,
)
async def list_unobeyed(
    plane: Plane, fleet_command_id: CommandId, query: Paging
) -> Page[UnobeyedCommand]:
    """List the bots that have not been seen to obey, and why. The awaited come first."""
    command, reporters = await _existing(plane, fleet_command_id), plane[Reporters]
    await plane[BotRegistry].catch_up()
    await reporters.catch_up()
    managed = {each.name: each for each in (await plane[InstanceRegistry].current()).by_id.values()}
    now, stale_after = datetime.now(UTC), plane[FleetContext].stale_after
    terms = Terms(now, plane[CommandsContext].stop_grace, stale_after)
    found = []
    for part in command.parts:
        bot = reporters.of(bot_id := part.target.bot_id)
        if verdict := shortfall(command.issued, part, bot, managed.get(bot_id), terms):
            found.append((part, *verdict))
    found.sort(key=lambda each: get_args(Outcome).index(each[1]))
    page = found[query.offset :][: query.limit]
    problems = await plane[Delivery].problems([(part.target.bot_id, None) for part, *_ in page])
    items = [
        UnobeyedCommand(
            bot_id=part.target.bot_id,
            command_id=part.command_id,
            status=part.status(expired=command.issued.expires_at <= now),
            outcome=outcome,
            detail=problem if problem and not (part.answer or part.revoked) else detail,
        )
        for (part, outcome, detail), problem in zip(page, problems, strict=True)
    ]
    return query.of(items, len(found))


async def _existing(plane: Plane, fleet_command_id: str) -> FleetCommand:
    if command := await plane[FleetCommands].find(fleet_command_id):
        return command
    raise rules.NoSuchFleetCommand
