"""What a Python bot imports. docs/client.md is its manual."""

from .bot import AsyncBot, Bot
from .commands import Command
from .config import Config
from .decisions import Decision, Decisions
from .errors import BotplaneError, Refused, Unavailable
from .outbox import Receipt
from .reports import Job, Order
from .state import Ticker

__all__ = [
    "AsyncBot",
    "Bot",
    "BotplaneError",
    "Command",
    "Config",
    "Decision",
    "Decisions",
    "Job",
    "Order",
    "Receipt",
    "Refused",
    "Ticker",
    "Unavailable",
]
