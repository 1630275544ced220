"""What a domain declares about itself, and what it is given to wire itself with."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, Protocol, TypeVar

from prometheus_client import CollectorRegistry

from ..core.components import Components
from ..core.log.events import Stream
from ..core.log.leases import Leases
from ..core.log.log import Log
from ..core.log.runner import RuleRunner
from ..core.log.sealing import Sealer
from ..core.projecting.memory import Follower
from ..core.projecting.projection import Projection
from ..core.projecting.views import Views
from ..http.endpoint import Routes
from ..http.quotas import SharedCounters
from .services import Services, Work
from .settings import Settings

Role = Literal["api", "worker", "up"]

T = TypeVar("T")
F = TypeVar("F", bound=Follower)


class Closable(Protocol):
    async def close(self) -> None: ...


@dataclass(frozen=True)
class Process:
    """The machinery of one running botplane, and the components that its domains have added."""

    role: Role
    settings: Settings
    cli_token: str = field(repr=False)
    log: Log
    views: Views
    runner: RuleRunner
    sealer: Sealer
    metrics: CollectorRegistry
    services: Services
    leases: Leases | None
    counters: SharedCounters | None
    """Both are None if no other process shares the log."""
    on_exit: AsyncExitStack
    """Unwound once the services have stopped."""
    components: Components = field(default_factory=Components)

    def __getitem__(self, kind: type[T]) -> T:
        return self.components[kind]

    def add(self, component: T, kind: type | None = None) -> T:
        return self.components.add(component, kind)

    def follow(self, name: str, follower: F) -> F:
        """Add a component that keeps up with the log, in a service called `name`."""
        self.services.start(name, follower.follow)
        return self.add(follower)

    def start_under_lease(self, lease: str, works: Mapping[str, Work]) -> None:
        self.services.start(f"{lease} lease", self.under_lease(lease, works))

    def under_lease(self, lease: str, works: Mapping[str, Work]) -> Work:
        """Work that only the holder of `lease` does."""
        together = partial(self.services.run, works)
        return partial(self.leases.hold, lease, together) if self.leases else together

    def close_on_exit(self, part: Closable) -> None:
        self.on_exit.push_async_callback(close, part)


@dataclass(frozen=True, kw_only=True)
class Domain:
    """Each step is run for every domain before the next begins."""

    streams: Sequence[Stream] = ()
    projections: Sequence[Projection] = ()
    routes: Sequence[Routes] = ()
    build: Callable[[Process], None] | None = None
    """In every process: add the components that routes and background work share."""
    serve: Callable[[Process], None] | None = None
    """Where the API is served: add and start what only the routes need."""
    work: Callable[[Process], None] | None = None
    """In a worker: start the background work."""
    prepare: Callable[[Process], Awaitable[None]] | None = None
    """In every process, before it takes requests."""


async def close(part: Closable) -> None:
    """Bounded, because a server may be frozen."""
    await asyncio.wait([asyncio.ensure_future(part.close())], timeout=1)
