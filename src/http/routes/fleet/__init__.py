"""The fleet contract, and what is added to it."""

from . import bots

MODULES = (bots.routes,)
