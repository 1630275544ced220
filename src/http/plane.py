"""Everything that a route may use."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from ..core.components import Components
from ..core.errors import Unavailable
from ..core.log.events import Event
from ..core.log.log import Log
from ..core.log.runner import Outcome, RuleRunner, States
from ..core.log.sealing import Sealer
from ..core.projecting.replay import Replays
from ..core.projecting.views import Views
from .credentials import Authenticator
from .errors import HttpError
from .metrics import HttpMetrics

S = TypeVar("S")
T = TypeVar("T")


class NotYetVisible(HttpError):
    """The write is in the log and will take effect. It is no failure, and needs no retry."""

    def __init__(self, cause: Unavailable) -> None:
        super().__init__(202, f"Stored, but not yet visible. {cause}")


@dataclass(frozen=True)
class Plane:
    """What all routes share. What a domain has added is found by its class: `plane[Logins]`."""

    log: Log
    views: Views
    runner: RuleRunner
    replays: Replays
    sealer: Sealer
    auth: Authenticator
    metrics: HttpMetrics
    components: Components
    keepalive_seconds: float
    demo: bool
    stopping: asyncio.Event = field(default_factory=asyncio.Event)
    open_streams: Counter[str] = field(default_factory=Counter)

    def __getitem__(self, kind: type[T]) -> T:
        return self.components[kind]

    async def execute(
        self, states: States[S], subject: str, decide: Callable[[S], Sequence[Event]]
    ) -> None:
        """Run a rule and wait until reads show it, or raise `NotYetVisible`."""
        outcome = await self.runner.execute(states, subject, decide)
        try:
            await self.views.show(states.stream, outcome.seq)
        except Unavailable as cause:
            raise NotYetVisible(cause) from None

    async def record(
        self, states: States[S], subject: str, decide: Callable[[S], Sequence[Event]]
    ) -> Outcome[S]:
        """`execute`, for a write whose answer and effect do not depend on the database."""
        outcome = await self.runner.execute(states, subject, decide)
        with suppress(Unavailable):
            await self.views.show(states.stream, outcome.seq)
        return outcome
