"""Tells a person that states, reports or signals are being refused."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from pydantic import ByteSize

from ...core.projecting.memory import Follower
from ...core.reserve import Reserve
from ...projections.incidents.state import OpenIncidents
from ...rules.incidents.incidents import Findings, Firing, Resolved
from .relay import Relay

_CALM_SECONDS = 30


@dataclass(frozen=True)
class ReserveCheck:
    reserve: Reserve
    sources: Sequence[Follower] = ()

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        store = self.reserve.store
        if self.reserve.full and (space := store.space()):
            summary = (
                f"{store.name} is nearly full, with {_size(space.free)} of {_size(space.total)} "
                "left. States, reports and signals are refused, so that logins, commands, "
                "heartbeats and alerts go on. Free space with `botplane prune --before TIME`, "
                "or add some"
            )
            return {("platform", "disk"): Firing("", summary)}
        if self.reserve.measured and self.reserve.has_room_again():
            return {("platform", "disk"): Resolved(f"{store.name} has room again")}
        return {}


@dataclass(frozen=True)
class ReportRateCheck:
    """An agent that publishes without waiting for an answer never learns that it is refused."""

    relay: Relay
    sources: Sequence[Follower] = ()

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        if self.relay.calm_for() >= _CALM_SECONDS:
            return {("platform", "reports"): Resolved("Reports are within their rate again")}
        whose = f" of `{self.relay.offender}`" if self.relay.offender else ""
        summary = (
            f"Job and order reports{whose} come faster than BOTPLANE_STORAGE_BYTES_PER_DAY allows "
            "one agent, and each agent's excess is refused. "
            "`botplane log --domain jobs` shows the latest"
        )
        return {("platform", "reports"): Firing("", summary)}


def _size(size: int) -> str:
    return ByteSize(max(0, size)).human_readable(separator=" ")
