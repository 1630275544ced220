"""What the routes of commands use."""

from dataclasses import dataclass

from ....core.projecting.history import History
from ....projections.commands.pending import PendingCommands
from ....projections.commands.state import CommandState


@dataclass(frozen=True)
class CommandsContext:
    history: History[CommandState]
    pending: PendingCommands
