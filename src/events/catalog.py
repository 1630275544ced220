"""Every stream of the log."""

from .access import ACCESS
from .accounts import ACCOUNTS, STATES
from .fleet import FLEET, HEARTBEATS
from .instances import INSTANCES
from .jobs import JOBS
from .signals.models import MODELS
from .signals.pipeline import SIGNALS
from .ssh import LINKS, SSH

STREAMS = (
    HEARTBEATS,
    FLEET,
    SIGNALS,
    MODELS,
    JOBS,
    ACCOUNTS,
    STATES,
    ACCESS,
    INSTANCES,
    SSH,
    LINKS,
)
