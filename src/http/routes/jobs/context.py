"""What the routes of jobs use."""

from dataclasses import dataclass

from ....projections.jobs.publisher import SnapshotPublisher
from ...quotas import Quota, SharedCounters


@dataclass(frozen=True)
class JobsContext:
    publisher: SnapshotPublisher
    rate: Quota
    streams_per_address: int
    counters: SharedCounters | None
    """None if no other process shares the log."""
