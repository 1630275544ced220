"""Broker accounts, and the bot data contract."""

from . import accounts, bot_data

MODULES = (accounts.routes, bot_data.routes)
