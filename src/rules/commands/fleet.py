"""Rules for a command to many bots: which get it, and each one's own command."""

import json
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated, Any

from pydantic import Field
from pydantic_core import to_json

from ...core.errors import Conflict, Invalid, NotFound
from ...core.log.events import Event
from ...core.log.inputs import AS_UPPER, Instant
from ...core.log.sealing import digest
from ...events import commands as events
from ...events.commands import CommandIssued, CommandType, FleetCommandIssued, Target
from ...events.fleet import SmallObject
from ...projections.commands.fleet_state import FleetCommandState, Part
from ...projections.commands.names import Reporter, living
from ...projections.fleet.answers import BotHealth, BotSelection
from ...projections.fleet.health import Heard
from ...projections.fleet.state import BotState
from ..fleet.choosing import BotChoice, named
from .commands import DEFAULT_LIFE, CommandId, require_future

MAX_PAYLOADS_BYTES = 64 * 1024 * 1024
"""Each bot's command has a copy of the payload."""

_TARGETS_BYTES = 128 * 1024


class NoSuchFleetCommand(NotFound):
    def __init__(self) -> None:
        super().__init__("Fleet command not found")


class NewFleetCommand(BotChoice):
    """Choose the bots by exactly one of `all`, `bot_ids` and `filter`."""

    id: CommandId | None = Field(None, description="Give one, and a retry cannot double it")
    command_type: Annotated[CommandType, AS_UPPER]
    payload: SmallObject | None = None
    expires_at: Instant | None = Field(None, description="Default: five minutes after its issue")

    @property
    def fingerprint(self) -> str:
        fields: dict[str, Any] = self.model_dump(mode="json", exclude={"id"}, exclude_none=True)
        fields |= {"payload": self.payload or {}, "bot_ids": sorted({*(self.bot_ids or ())})}
        return digest(json.dumps(fields, sort_keys=True))


@dataclass(frozen=True)
class Fleet:
    """Every bot at one moment, and where two streams ended just before."""

    bots: Sequence[BotHealth]
    state_of: Callable[[str], BotState]
    meant_to_run: Container[str]
    """The bots that a waiting command, or the orchestrator, would start again."""
    stale_after: timedelta
    commands_after: int
    fleet_after: int


def is_retry(known: FleetCommandState, wanted: NewFleetCommand) -> bool:
    if known.issued and known.issued.fingerprint != wanted.fingerprint:
        raise Conflict("Another fleet command has this id already")
    return known.issued is not None


def issue(
    known: FleetCommandState,
    wanted: NewFleetCommand,
    fleet: Fleet,
    matches: Callable[[BotHealth, BotSelection], bool],
    *,
    fleet_command_id: str,
    by: str,
    now: datetime,
) -> list[Event]:
    if is_retry(known, wanted):
        return []
    require_future(expires_at := wanted.expires_at or now + DEFAULT_LIFE, now)
    if wanted.bot_ids:
        chosen = kept = named(fleet.bots, wanted.bot_ids)
    else:
        chosen = [bot for bot in fleet.bots if not wanted.filter or matches(bot, wanted.filter)]
        kept = [bot for bot in chosen if not _is_skipped(wanted.command_type, bot, fleet)]
    if len(to_json(wanted.payload)) * len(kept) > MAX_PAYLOADS_BYTES:
        most = MAX_PAYLOADS_BYTES // len(kept)
        raise Invalid.field("payload", f"must be at most {most} bytes of JSON for {len(kept)} bots")
    issued = FleetCommandIssued(
        fleet_command_id=fleet_command_id,
        command_type=wanted.command_type,
        payload=wanted.payload or {},
        chosen_by=wanted.chosen_by,
        filter=wanted.filter.model_dump(exclude_none=True) if wanted.filter else None,
        fingerprint=wanted.fingerprint,
        total=len(kept),
        skipped=len(chosen) - len(kept),
        issued_at=now,
        expires_at=expires_at,
        issued_by=by,
        commands_after=fleet.commands_after,
        fleet_after=fleet.fleet_after,
    )
    addressed = [
        events.FleetCommandAddressed(fleet_command_id=fleet_command_id, targets=some)
        for some in _by_message(_targets(kept, fleet, now))
    ]
    return [*addressed, issued]


def _is_skipped(command_type: CommandType, bot: BotHealth, fleet: Fleet) -> bool:
    """A stopped bot may still hold positions, so no other type skips it."""
    runs_again = fleet.state_of(bot.bot_id).schedule or bot.bot_id in fleet.meant_to_run
    return command_type == "STOP" and bot.health == "stopped" and not runs_again


def _targets(bots: Sequence[BotHealth], fleet: Fleet, now: datetime) -> Iterator[Target]:
    by_name: defaultdict[str, list[Reporter]] = defaultdict(list)
    for bot in fleet.bots:
        stopped = bot.state == "STOPPED"
        heard = Heard(bot.last_seen, "stopped" if stopped else "running") if bot.last_seen else None
        reporter = Reporter(bot.bot_id, fleet.state_of(bot.bot_id), bot.instance_id, heard)
        by_name[reporter.name].append(reporter)
    pollers = {name: living(each, fleet.stale_after, now) for name, each in by_name.items()}
    for bot in bots:
        yield Target(
            bot_id=bot.bot_id,
            life=fleet.state_of(bot.bot_id).life,
            instance_id=bot.instance_id or None,
            shared=pollers[bot.instance_id or bot.bot_id] != [bot.bot_id],
        )


def _by_message(targets: Iterator[Target]) -> Iterator[tuple[Target, ...]]:
    some: list[Target] = []
    size = 0
    for target in targets:
        some.append(target)
        if (size := size + len(to_json(target))) >= _TARGETS_BYTES:
            yield tuple(some)
            some, size = [], 0
    if some:
        yield tuple(some)


def command_for(issued: FleetCommandIssued, part: Part) -> CommandIssued:
    """It keeps the expiry however late it is stored: then it is expired, and never delivered."""
    return CommandIssued(
        **vars(part.target),
        command_id=part.command_id,
        pinned=False,
        command_type=issued.command_type,
        payload=issued.payload,
        issued_at=issued.issued_at,
        expires_at=issued.expires_at,
        issued_by=issued.issued_by,
        fleet_command_id=issued.fleet_command_id,
    )


def mark_sent(known: FleetCommandState) -> list[Event]:
    if known.sent or not known.issued:
        return []
    return [events.FleetCommandSent(fleet_command_id=known.issued.fleet_command_id)]
