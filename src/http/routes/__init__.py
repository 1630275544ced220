"""Every route, a module to a subject."""

from . import accounts, bot_data, documents, fleet, health, log, reports, signals, status

MODULES = (
    fleet.routes,
    *signals.MODULES,
    reports.routes,
    status.routes,
    accounts.routes,
    bot_data.routes,
    log.routes,
    health.routes,
    documents.routes,
)
