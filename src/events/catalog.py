"""Every stream of the log."""

from .fleet import FLEET, HEARTBEATS

STREAMS = (HEARTBEATS, FLEET)
