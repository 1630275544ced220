"""Bots that use NATS alone, each with a key of its own."""

from functools import partial

from ...consumers.transport.commands import CommandPublisher
from ...consumers.transport.decisions import DecisionPublisher
from ...consumers.transport.logins import Logins
from ...consumers.transport.nodes import Setup
from ...consumers.transport.requests import Requests
from ...http.over_nats import NatsAnswers
from ...http.routes.commands.acks import Acks
from ...http.routes.commands.context import CommandsContext
from ...http.routes.commands.polls import PollRecorder
from ...http.routes.signals.context import SignalsContext
from ...http.submitting import Submissions
from ...projections.commands.reporters import Reporters
from ...projections.fleet.registry import BotRegistry
from ..domain import Domain, Process
from ..services import Work


def build(process: Process) -> None:
    """Workers answer logins too, so that heartbeats go on while any process runs."""
    setup = process.add(Setup(process.log, process.metrics))
    process.services.start("nats setup", setup.look)
    process.services.start("nats logins", Logins(setup, process[BotRegistry], process.metrics).run)


def serve(process: Process) -> None:
    """With the API, because commands need no worker."""
    log, setup, bots = process.log, process[Setup], process[BotRegistry]
    answers = NatsAnswers(bots, process[Acks], process[Submissions])
    requests = Requests(setup, {"ack": answers.ack, "signal": answers.signal}, process.metrics)
    pending, identified = process[CommandsContext].pending, process[PollRecorder].identified
    commands = CommandPublisher(log, pending, bots, process[Reporters], identified)
    decisions = DecisionPublisher(log, process[SignalsContext].feed, bots)
    publishing = {"nats commands": commands.run, "nats decisions": decisions.publish}
    works: dict[str, Work] = {
        "nats requests": requests.run,
        "nats decision feed": decisions.collect,
        "nats decision watch": decisions.watch,
        "transport lease": process.under_lease("transport", publishing),
    }
    for name, work in works.items():
        process.services.start(name, partial(_once_set_up, setup, work))


async def _once_set_up(setup: Setup, work: Work) -> None:
    await setup.found()
    await work()


DOMAIN = Domain(build=build, serve=serve)
