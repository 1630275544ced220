"""Which report of a job or an order counts, and what it takes from those before."""

from datetime import datetime
from typing import NamedTuple

from ...events.jobs import Report


class Times(NamedTuple):
    updated_at: float
    created_at: float
    created_seq: int
    """Where in the stream `created_at` was last set."""


def times_after(held: Times | None, report: Report, seq: int, stored_at: datetime) -> Times | None:
    """None if the report is older than the one that is held, and so is ignored."""
    updated_at = stored_at.timestamp() if report.updated_at is None else report.updated_at
    if held and updated_at < held.updated_at:
        return None
    if (created_at := getattr(report, "created_at", None)) is not None:
        return Times(updated_at, created_at, seq)
    return held._replace(updated_at=updated_at) if held else Times(updated_at, updated_at, seq)
