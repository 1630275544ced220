"""Commands to bots."""

from datetime import timedelta

from ...consumers.commands.fan_out import FanOut
from ...core.log.shared import SharedValues
from ...core.projecting.history import History
from ...events.commands import COMMANDS, FLEET_COMMANDS
from ...http.routes import commands as routes
from ...http.routes.commands.acks import Acks
from ...http.routes.commands.context import CommandsContext
from ...http.routes.commands.polls import PollRecorder
from ...projections.commands import state, tables
from ...projections.commands.delivery import Delivery
from ...projections.commands.fleet import FleetCommands, UnsentFleetCommands
from ...projections.commands.pending import PendingCommands
from ...projections.commands.polls import RecordedPolls
from ...projections.commands.recent import RecentCommands
from ...projections.commands.reporters import Reporters
from ...projections.fleet.registry import BotRegistry
from ..domain import Domain, Process


def build(process: Process) -> None:
    log, bots = process.log, process[BotRegistry]
    if process.role != "api":
        process.follow("recent commands", RecentCommands(log))
    stale_after = timedelta(seconds=process.settings.stale_after_seconds)
    reporters = process.follow("reporters", Reporters(log, bots, stale_after))
    process.add(Delivery(bots, reporters, process.follow("polls", RecordedPolls(log))))
    unsent = process.follow("unsent fleet commands", UnsentFleetCommands(log))
    fan_out = process.add(FanOut(log, process.runner, process.add(FleetCommands(log)), unsent))
    process.services.start("fan-out", fan_out.run)


def serve(process: Process) -> None:
    history = History(process.log, COMMANDS, state.CommandState(), state.evolve)
    pending = process.follow("mailboxes", PendingCommands(process.log))
    stop_grace = timedelta(seconds=process.settings.stop_grace_seconds)
    process.add(CommandsContext(history, pending, process[FanOut].hasten, stop_grace))
    process.add(Acks(process.runner, history, process[BotRegistry]))
    process.add(PollRecorder(SharedValues(process.log), process[Delivery]))


DOMAIN = Domain(
    streams=[COMMANDS, FLEET_COMMANDS],
    projections=[tables.COMMANDS],
    routes=routes.MODULES,
    build=build,
    serve=serve,
)
