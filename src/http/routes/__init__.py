"""Every route, a module to a subject."""

from . import documents, fleet, health, log

MODULES = (fleet.routes, log.routes, health.routes, documents.routes)
