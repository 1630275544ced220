"""Bots that are silent or failing, and instances in error. A bot has one incident at a time."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ....core.projecting.memory import Follower
from ....events.incidents import Kind
from ....projections.fleet.registry import BotRegistry
from ....projections.fleet.state import BotState
from ....projections.incidents.state import OpenIncidents
from ....projections.instances.registry import InstanceRegistry
from ....rules.incidents import bots as rules
from ....rules.incidents.incidents import MAX_AT_ONCE, Findings


@dataclass(frozen=True)
class BotCheck:
    bots: BotRegistry
    instances: InstanceRegistry
    stale_after: timedelta
    steady_after: timedelta
    """How long an instance must run before its error is over, so a crash loop is one outage."""
    _running_since: dict[str, datetime] = field(default_factory=dict)
    _settled: dict[str, tuple[BotState, Set[Kind]]] = field(default_factory=dict)
    """Bots that need no other look until their state or their open incidents differ from these."""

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

        suspects = {*open_kinds, *self.bots.stale, *self.bots.failing, *in_error}
        for bot_id in self._settled.keys() - suspects:
            del self._settled[bot_id]

        findings, changes = rules.capacity(self.bots.count, self.bots.max_bots), 0
        for bot_id, bot in self._unsettled(suspects, open_kinds, instances):
            instance, running_since = instances.get(bot_id), self._running_since.pop(bot_id, now)
            if instance and instance.status == "running" and "instance_error" in open_kinds[bot_id]:
                self._running_since[bot_id] = running_since
            suspect = rules.Suspect(
                bot_id,
                bot,
                instance,
                open_kinds[bot_id],
                runs_steadily=now >= running_since + self.steady_after,
            )
            found = rules.examine(suspect, self.stale_after, now)
            findings |= found
            if instance is None and rules.is_settled(found, suspect.open_kinds):
                self._settled[bot_id] = bot, suspect.open_kinds
            changes += rules.calls_for_change(found, suspect.open_kinds)
            if changes == MAX_AT_ONCE:  # the detector looks again as soon as these are recorded
                break
        return findings

    def _unsettled(
        self, suspects: set[str], open_kinds: Mapping[str, set[Kind]], managed: Container[str]
    ) -> list[tuple[str, BotState]]:
        """The long-known first, so that no flood of new bots keeps their incidents waiting."""
        found = []
        for bot_id in suspects:
            bot, settled = self.bots.of(bot_id), self._settled.get(bot_id)
            same = settled and settled[0] is bot and settled[1] == open_kinds[bot_id]
            if not same or bot_id in managed:
                found.append((bot_id, bot))
        return sorted(found, key=lambda each: (each[1].seniority(), each[0]))
