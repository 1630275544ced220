"""Everything that a route may use."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Protocol, TypeVar

from ..adapters.instances.orchestrator import Orchestrator
from ..adapters.models import Models, Prompts
from ..commands.runner import Commands, Outcome, States
from ..commands.ssh import SshDesk
from ..events.base import Event
from ..events.errors import Unavailable
from ..events.log import Log
from ..events.sealing import Sealer
from ..projections.accounts.ledger import Ledger
from ..projections.base import Projection
from ..projections.comparison import Verdict
from ..projections.fleet.roster import Roster
from ..projections.history import History
from ..projections.incidents.docket import Dockets
from ..projections.instances.registry import Registry
from ..projections.jobs.board import Board
from ..projections.remote.mailboxes import Mailboxes
from ..projections.remote.state import CommandState
from ..projections.signals.configs import ModelConfigs
from ..projections.signals.feed import Feed
from ..projections.signals.state import SignalState
from ..projections.views import Views
from .credentials import Gate
from .errors import HttpError
from .logins import Logins
from .metrics import HttpMetrics
from .quotas import Quota, Tally

S = TypeVar("S")


class Replays(Protocol):
    async def rebuild(self, projection: Projection, *, wait: bool) -> None: ...

    async def verify(self, projection: Projection) -> Verdict: ...


class NotYetVisible(HttpError):
    """The write is in the log and will take effect. It is no failure, and needs no retry."""

    def __init__(self, cause: Unavailable) -> None:
        super().__init__(202, f"Stored, but not yet visible. {cause}")


@dataclass(frozen=True)
class SignalDesk:
    history: History[SignalState]
    configs: ModelConfigs
    feed: Feed
    models: Models
    prompts: Prompts
    rate: Quota


@dataclass(frozen=True)
class JobDesk:
    board: Board
    rate: Quota
    streams_per_address: int
    tally: Tally | None
    """None if no other process shares the log."""


@dataclass(frozen=True)
class RemoteDesk:
    history: History[CommandState]
    mailboxes: Mailboxes


@dataclass(frozen=True)
class InstanceDesk:
    registry: Registry
    orchestrator: Orchestrator
    ports: range
    vnc_host: str | None
    """None unless instances run on Kubernetes."""


@dataclass(frozen=True)
class Plane:
    log: Log
    views: Views
    commands: Commands
    roster: Roster
    remote: RemoteDesk
    dockets: Dockets
    ledger: Ledger
    signals: SignalDesk
    jobs: JobDesk
    instances: InstanceDesk
    ssh: SshDesk
    logins: Logins
    replays: Replays
    sealer: Sealer
    gate: Gate
    metrics: HttpMetrics
    stale_after: timedelta
    keepalive_seconds: float
    demo: bool
    stopping: asyncio.Event = field(default_factory=asyncio.Event)
    open_streams: Counter[str] = field(default_factory=Counter)

    async def execute(
        self, states: States[S], subject: str, decide: Callable[[S], Sequence[Event]]
    ) -> None:
        """Run a decision and wait until reads show it, or raise `NotYetVisible`."""
        outcome = await self.commands.execute(states, subject, decide)
        try:
            await self.views.show(states.stream, outcome.seq)
        except Unavailable as cause:
            raise NotYetVisible(cause) from None

    async def decide(
        self, states: States[S], subject: str, decide: Callable[[S], Sequence[Event]]
    ) -> Outcome[S]:
        """`execute`, for a write whose answer and effect do not depend on the database."""
        outcome = await self.commands.execute(states, subject, decide)
        with suppress(Unavailable):
            await self.views.show(states.stream, outcome.seq)
        return outcome

    def stale_before(self) -> datetime:
        return datetime.now(UTC) - self.stale_after
