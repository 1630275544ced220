"""Every route, a module to a subject."""

from . import (
    accounts,
    bot_data,
    dashboard,
    documents,
    fleet,
    health,
    incidents,
    instances,
    log,
    remote,
    reports,
    sessions,
    signals,
    ssh,
    status,
    users,
)

MODULES = (
    fleet.routes,
    remote.routes,
    incidents.routes,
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
