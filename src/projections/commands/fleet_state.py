"""What rules need to know about one fleet command, and how each bot's part of it stands."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from ...core.log.events import Recorded
from ...events import commands as events
from ...events.commands import AckStatus, FleetCommandIssued, Target
from .state import Status


@dataclass(frozen=True)
class FleetCommandState:
    issued: FleetCommandIssued | None = None
    targets: tuple[Target, ...] = ()
    sent: bool = False
    actor: str | None = None


def evolve(
    state: FleetCommandState, recorded: Recorded[events.FleetCommandEvent]
) -> FleetCommandState:
    match event := recorded.event:
        case events.FleetCommandAddressed():
            return replace(state, targets=state.targets + event.targets)
        case events.FleetCommandIssued():
            return replace(state, issued=event, actor=recorded.actor)
    return replace(state, sent=True)


@dataclass(slots=True)
class Part:
    """One bot's command. Times are by NATS's clock."""

    target: Target
    command_id: str
    stored: bool = False
    revoked: bool = False
    answer: AckStatus | None = None
    answered_at: datetime | None = None
    reason: str | None = None

    def status(self, *, expired: bool) -> Status:
        return self.answer or ("REVOKED" if self.revoked else "EXPIRED" if expired else "PENDING")


def parts_of(issued: FleetCommandIssued, targets: tuple[Target, ...]) -> Mapping[str, Part]:
    """By bot. Every process derives the same ids, which no earlier command can have."""
    seed = f"{issued.fleet_command_id} {issued.issued_at.isoformat()}"
    family = uuid.uuid5(uuid.NAMESPACE_OID, seed)
    return {each.bot_id: Part(each, str(uuid.uuid5(family, each.bot_id))) for each in targets}
