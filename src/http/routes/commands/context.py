"""What the routes of commands use."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta

from ....core.projecting.history import History
from ....projections.commands.pending import PendingCommands
from ....projections.commands.state import CommandState


@dataclass(frozen=True)
class CommandsContext:
    history: History[CommandState]
    pending: PendingCommands
    send_fleet_commands: Callable[[], Awaitable[None]]
    """Hands each bot its part of those that are stored. It waits briefly, and never fails."""
    stop_grace: timedelta
