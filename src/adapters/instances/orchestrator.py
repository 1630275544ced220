"""What the reconciler asks of an orchestrator."""

from collections.abc import AsyncGenerator, Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, Protocol

from ...core.errors import Failed
from ...events.instances import Pod

VOLUMES = ("clawdbot", "homebrew", "clawd", "chrome")


@dataclass(frozen=True)
class DesiredState:
    """An instance as it should be."""

    id: int
    """Never used twice, unlike its name."""
    name: str
    """A DNS label of at most 54 characters, starting with `bot`."""
    running: bool
    revision: str
    """Hexadecimal, up to 32 digits. When it changes, and only then, the instance is restarted."""
    cpu_request: str
    cpu_limit: str
    memory_request: str
    memory_limit: str
    storage: Mapping[str, str]
    """A quantity for each of `VOLUMES`."""
    nodeport_chrome: int
    nodeport_terminal: int
    environment: Mapping[str, str] = field(repr=False)
    config: str = field(repr=False)
    authorized_keys: tuple[str, ...] = ()
    """The SSH keys that a new pod should accept. A change restarts nothing."""


@dataclass(frozen=True)
class Observed:
    """How an instance compares with its desired state.

    `starting` until something of the desired revision is up; `stopping` while anything still runs
    that should not; `error`, with a cause, when it will not come right without help.
    """

    phase: Literal["starting", "running", "stopping", "stopped", "error"]
    cause: str | None = None
    pod: Pod | None = field(default=None, compare=False)


class Orchestrator(Protocol):
    """Calls raise `Failed`, and nothing else. Those for one name come one at a time."""

    async def apply(self, desired: DesiredState) -> None:
        """Have the desired state accepted, correcting any drift. If nothing differs, do nothing."""

    async def let_finish(self, desired: DesiredState, started_by: datetime) -> bool:
        """In place of `apply`: whether a process that has to go, and ran then, is still running.

        It is left undisturbed, and if that can be helped is not started again when it exits.
        One that was started later may stand for the desired revision, if nothing else has changed.
        """

    async def remove(self, id: int, name: str) -> bool:
        """Begin to delete all that the instance has, its data too. True once nothing is left."""

    async def observe(self, desired: DesiredState) -> Observed: ...

    async def watch(self, changed: Callable[[str], None]) -> None:
        """Until cancelled or failing, name each instance whose real state may have changed."""

    async def logs(self, id: int, name: str, tail: int, follow: bool) -> AsyncGenerator[str]:
        """Awaiting it opens the log, or fails. Lines come without their endings."""

    async def ping(self) -> None: ...

    async def close(self) -> None: ...


def is_outage(failure: Failed) -> bool:
    """Whether the orchestrator itself is in trouble, which says nothing about any instance."""
    return failure.code.startswith("kubernetes_")
