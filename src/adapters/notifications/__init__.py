"""Sends messages through Apprise, which knows each service by its URL."""

from .receipts import Receipts
from .target import SEND_SECONDS, Target, Tone

__all__ = ["SEND_SECONDS", "Receipts", "Target", "Tone"]
