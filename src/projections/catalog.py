"""Every projection."""

from ..events.catalog import STREAMS
from .fleet.tables import FLEET, HEARTBEATS
from .journal import journal_of
from .signals.tables import SIGNALS

PROJECTIONS = (
    HEARTBEATS,
    FLEET,
    SIGNALS,
    *(journal_of(stream) for stream in STREAMS if not stream.samples_per_subject),
)
