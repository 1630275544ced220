"""Every route, a module to a subject."""

from . import documents, fleet, health, log, signals

MODULES = (fleet.routes, *signals.MODULES, log.routes, health.routes, documents.routes)
