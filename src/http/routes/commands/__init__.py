"""Commands to bots."""

from . import commands, fleet

MODULES = (commands.routes, fleet.routes)
