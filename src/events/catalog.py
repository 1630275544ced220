"""Every stream of the log."""

from .fleet import FLEET, HEARTBEATS
from .signals.models import MODELS
from .signals.pipeline import SIGNALS

STREAMS = (HEARTBEATS, FLEET, SIGNALS, MODELS)
