"""Every stream of the log."""

from .access import ACCESS
from .accounts import ACCOUNTS, STATES
from .fleet import FLEET, HEARTBEATS
from .incidents import INCIDENTS
from .instances import INSTANCES
from .jobs import JOBS
from .remote import COMMANDS
from .signals.models import MODELS
from .signals.pipeline import SIGNALS
from .ssh import LINKS, SSH

STREAMS = (
    HEARTBEATS,
    FLEET,
    COMMANDS,
    INCIDENTS,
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
