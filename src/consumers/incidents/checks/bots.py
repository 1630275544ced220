"""Bots that are silent or failing, and instances in error. A bot has one incident at a time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ....core.projecting.memory import Follower
from ....events.incidents import Kind
from ....projections.fleet.registry import BotRegistry
from ....projections.incidents.state import OpenIncidents
from ....projections.instances.registry import InstanceRegistry
from ....rules.incidents import bots as rules
from ....rules.incidents.incidents import Findings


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
        instances = {each.name: each for each in self.instances.latest.by_id.values()}
        open_kinds: defaultdict[str, set[Kind]] = defaultdict(set)
        for incident in incidents.unresolved.values():
            if incident.opened.kind in rules.KINDS:
                open_kinds[incident.opened.about].add(incident.opened.kind)
        in_error = {name for name, each in instances.items() if each.status == "error"}

        findings: Findings = {}
        for bot_id in sorted({*open_kinds, *self.bots.stale, *self.bots.failing, *in_error}):
            instance, running_since = instances.get(bot_id), self._running_since.pop(bot_id, now)
            if instance and instance.status == "running" and "instance_error" in open_kinds[bot_id]:
                self._running_since[bot_id] = running_since
            suspect = rules.Suspect(
                bot_id,
                self.bots.of(bot_id),
                instance,
                open_kinds[bot_id],
                runs_steadily=now >= running_since + self.steady_after,
            )
            findings |= rules.examine(suspect, self.stale_after, now)
        return findings
