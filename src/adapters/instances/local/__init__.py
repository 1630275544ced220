"""Instances as supervised processes on this machine."""

from .local import Local

__all__ = ["Local"]
