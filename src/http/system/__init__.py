"""The routes of no domain: the log, the probes, the API's documents and the dashboard."""

from . import dashboard, documents, health, log

MODULES = (log.routes, health.routes, documents.routes, dashboard.routes)
