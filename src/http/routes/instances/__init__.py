"""The instances contract."""

from . import instances, logs, scopes, settings

MODULES = (instances.routes, logs.routes, scopes.routes, settings.routes)
