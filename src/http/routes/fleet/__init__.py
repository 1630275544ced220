"""The fleet contract, and what is added to it."""

from . import bots, pings, schedules

MODULES = (bots.routes, schedules.routes, pings.routes)
