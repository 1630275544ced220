"""Bots that are silent, and instances in error."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ....core.projecting.memory import Follower
from ....events.fleet import bot_subject
from ....projections.fleet.registry import BotRegistry
from ....projections.incidents.state import OpenIncidents
from ....projections.instances.registry import InstanceRegistry
from ....rules.incidents.incidents import Finding, Findings, Firing, Resolved, open_about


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
        in_error = (i.name for i in self.instances.latest.by_id.values() if i.status == "error")
        findings: Findings = {}
        for bot_id in (*open_about(incidents, "stale_bot"), *sorted(self.bots.stale)):
            findings["stale_bot", bot_id] = self._bot(bot_id, now)
        for name in dict.fromkeys((*open_about(incidents, "instance_error"), *in_error)):
            findings["instance_error", name] = self._instance(name, now)
        return findings

    def _bot(self, bot_id: str, now: datetime) -> Finding:
        bot, _ = self.bots.known(bot_subject(bot_id))
        instance = self.instances.latest.named(bot_id)
        if not bot.known:
            return Resolved(f"{bot_id} was deleted")
        if bot.stopped or (instance and not instance.running):
            return Resolved(f"{bot_id} was stopped")
        if not bot.stale:
            return Resolved(f"{bot_id} is heard from again")
        if instance and (
            instance.status == "error" or now < instance.updated_at + self.stale_after
        ):
            return None  # that outage has its incident, or the instance has only just been started
        since = f"{bot.heard_until:%Y-%m-%d %H:%M:%S} UTC"
        return Firing(bot_id, f"{bot_id} has sent no heartbeat since {since}")

    def _instance(self, name: str, now: datetime) -> Finding:
        instance = self.instances.latest.named(name)
        running_since = self._running_since.pop(name, now)
        if instance is None:
            return Resolved(f"The instance {name} was deleted")
        if instance.status == "error":
            return Firing(name, f"The instance {name} is in error: {instance.cause}")
        if instance.status == "stopped":
            return Resolved(f"The instance {name} was stopped")
        if instance.status == "running":
            if now >= running_since + self.steady_after:
                return Resolved(f"The instance {name} runs again")
            self._running_since[name] = running_since
        return None
