"""Every route, a module to a subject."""

from . import (
    accounts,
    bot_data,
    dashboard,
    documents,
    fleet,
    health,
    instances,
    log,
    reports,
    sessions,
    signals,
    ssh,
    status,
    users,
)

MODULES = (
    fleet.routes,
    *signals.MODULES,
    reports.routes,
    status.routes,
    accounts.routes,
    bot_data.routes,
    sessions.routes,
    users.routes,
    *instances.MODULES,
    *ssh.MODULES,
    log.routes,
    health.routes,
    documents.routes,
    dashboard.routes,
)
