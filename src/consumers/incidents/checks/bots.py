"""Bots that are silent or failing, and instances in error. A bot has one incident at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ....core.projecting.memory import Follower
from ....projections.fleet.registry import BotRegistry
from ....projections.incidents.state import OpenIncidents
from ....projections.instances.registry import InstanceRegistry
from ....projections.instances.state import Instance
from ....rules.incidents import bots as rules
from ....rules.incidents.incidents import MAX_AT_ONCE, Findings, open_about


@dataclass(frozen=True)
class BotCheck:
    bots: BotRegistry
    instances: InstanceRegistry
    stale_after: timedelta
    steady_after: timedelta
    """How long an instance must run before its error is over, so a crash loop is one outage."""
    _running_since: dict[str, datetime] = field(default_factory=dict)

    @property
    def sources(self) -> Sequence[Follower]:
        return self.bots, self.instances

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        """The long-known come first, so that no flood of new bots keeps their incidents waiting."""
        instances = {each.name: each for each in self.instances.latest.by_id.values()}
        suspects = sorted(self._suspects(incidents, instances))
        suspects.sort(key=lambda bot_id: self.bots.of(bot_id).seniority())

        findings, changes = rules.capacity(self.bots.count, self.bots.max_bots), 0
        for bot_id in suspects:
            open_kinds = {kind for kind in rules.KINDS if bot_id in incidents.by_kind[kind]}
            instance, running_since = instances.get(bot_id), self._running_since.pop(bot_id, now)
            if instance and instance.status == "running" and "instance_error" in open_kinds:
                self._running_since[bot_id] = running_since
            suspect = rules.Suspect(
                bot_id,
                self.bots.of(bot_id),
                instance,
                open_kinds,
                runs_steadily=now >= running_since + self.steady_after,
            )
            findings |= (found := rules.examine(suspect, self.stale_after, now))
            changes += rules.calls_for_change(found, open_kinds)
            if changes == MAX_AT_ONCE:  # the detector looks again as soon as these are recorded
                break
        return findings

    def _suspects(self, incidents: OpenIncidents, instances: Mapping[str, Instance]) -> set[str]:
        """A plain bot that is silent or has failed needs no look while it has that incident."""
        bots, by_kind = self.bots, incidents.by_kind
        return {
            *(bots.failing ^ by_kind["bot_failing"].keys()),
            *((bots.stale - bots.failing) ^ by_kind["stale_bot"].keys()),
            *bots.unstable,
            *(bots.scheduled & bots.stale),
            *(name for name in instances if name in bots.stale or name in bots.failing),
            *(name for name, each in instances.items() if each.status == "error"),
            *open_about(incidents, "crash_loop", "duplicate_bot", "instance_error"),
        }
