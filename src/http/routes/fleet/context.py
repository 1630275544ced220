"""What the routes of the fleet use."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta


@dataclass(frozen=True)
class FleetContext:
    stale_after: timedelta

    def stale_before(self) -> datetime:
        return datetime.now(UTC) - self.stale_after
