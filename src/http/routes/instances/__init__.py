"""The instances contract."""

from . import instances, logs, settings

MODULES = (instances.routes, logs.routes, settings.routes)
