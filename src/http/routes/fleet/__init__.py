"""The fleet contract, and what is added to it."""

from . import bots, deleting, pings, schedules

MODULES = (bots.routes, deleting.routes, schedules.routes, pings.routes)
