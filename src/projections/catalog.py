"""Every projection."""

from ..events.catalog import STREAMS
from .accounts.states import STATES
from .fleet.tables import FLEET, HEARTBEATS
from .incidents.tables import INCIDENTS
from .instances.tables import INSTANCES
from .jobs.tables import JOBS
from .journal import journal_of
from .remote.tables import COMMANDS
from .signals.tables import SIGNALS
from .ssh.audit import AUDIT

PROJECTIONS = (
    HEARTBEATS,
    FLEET,
    COMMANDS,
    INCIDENTS,
    SIGNALS,
    JOBS,
    STATES,
    INSTANCES,
    AUDIT,
    *(journal_of(stream) for stream in STREAMS if not stream.samples_per_subject),
)
