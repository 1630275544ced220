"""Commands to bots."""

from ...core.projecting.history import History
from ...events.commands import COMMANDS
from ...http.routes import commands as routes
from ...http.routes.commands.context import CommandsContext
from ...projections.commands import state, tables
from ...projections.commands.pending import PendingCommands
from ...projections.commands.recent import RecentCommands
from ..domain import Domain, Process


def build(process: Process) -> None:
    if process.role != "api":
        process.follow("recent commands", RecentCommands(process.log))


def serve(process: Process) -> None:
    history = History(process.log, COMMANDS, state.CommandState(), state.evolve)
    process.add(CommandsContext(history, process.follow("mailboxes", PendingCommands(process.log))))


DOMAIN = Domain(
    streams=[COMMANDS],
    projections=[tables.COMMANDS],
    routes=routes.MODULES,
    build=build,
    serve=serve,
)
