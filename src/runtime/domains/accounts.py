"""Broker accounts, subscriptions and saved state."""

from ...events.accounts import ACCOUNTS, STATES
from ...http.routes import accounts as routes
from ...http.routes.accounts.saving import StateSaver
from ...http.storing import Admission
from ...projections.accounts import tables
from ...projections.accounts.registry import AccountRegistry
from ..domain import Domain, Process


def serve(process: Process) -> None:
    process.follow("ledger", AccountRegistry(process.log))
    process.add(StateSaver(process.log, process[Admission]))


DOMAIN = Domain(
    streams=[ACCOUNTS, STATES], projections=[tables.STATES], routes=routes.MODULES, serve=serve
)
