"""Every stream of the log."""

from .accounts import ACCOUNTS, STATES
from .fleet import FLEET, HEARTBEATS
from .jobs import JOBS
from .signals.models import MODELS
from .signals.pipeline import SIGNALS

STREAMS = (HEARTBEATS, FLEET, SIGNALS, MODELS, JOBS, ACCOUNTS, STATES)
