"""The market around a signal, from Hyperliquid's public API."""

from .errors import Paced
from .market import Market

__all__ = ["Market", "Paced"]
