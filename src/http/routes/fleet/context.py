"""What the routes of the fleet use."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from ....projections.fleet.columns import Moment
from ....projections.fleet.registry import BotRegistry


@dataclass(frozen=True)
class FleetContext:
    bots: BotRegistry
    stale_after: timedelta

    def stale_before(self) -> datetime:
        return datetime.now(UTC) - self.stale_after

    def moment(self) -> Moment:
        now = datetime.now(UTC)
        return Moment(
            now, now - self.stale_after, self.bots.cron_cutoffs(now), self.bots.room_since
        )
