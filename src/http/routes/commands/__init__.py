"""Commands to bots."""

from . import commands

MODULES = (commands.routes,)
