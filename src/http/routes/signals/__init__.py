"""The signals contract."""

from . import configs, dead_letters, signals, stream, webhooks

MODULES = (signals.routes, stream.routes, dead_letters.routes, configs.routes, webhooks.routes)
