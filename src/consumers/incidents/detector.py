"""Keeps the open incidents in step with what is wrong now.

It compares states, never reacts to single events, so neither a restart nor a restored log can
raise an incident twice. It needs no database.
"""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial

from ...core.log.log import Log
from ...core.log.runner import RuleRunner
from ...core.projecting.memory import ChangeWaiter
from ...events.fleet import bot_subject
from ...events.incidents import INCIDENTS, INCIDENTS_SUBJECT
from ...events.signals.pipeline import model_of, stage_of
from ...projections.fleet.registry import BotRegistry
from ...projections.incidents.registry import IncidentRegistry
from ...projections.instances.registry import InstanceRegistry
from ...projections.signals.dead_letters import OpenDeadLetters
from ...projections.ssh.repository import SshRepository
from ...rules.incidents import incidents
from ...rules.incidents.incidents import Finding, Firing, IncidentKey, Resolved

_PAUSE_SECONDS = 0.2
_UNDECIDED_SECONDS = 1


@dataclass
class IncidentDetector:
    log: Log
    runner: RuleRunner
    incidents: IncidentRegistry
    bots: BotRegistry
    instances: InstanceRegistry
    ssh: SshRepository
    letters: OpenDeadLetters
    stale_after: timedelta
    steady_after: timedelta
    """How long an instance must run before its error is over, so a crash loop is one outage."""
    _running_since: dict[str, datetime] = field(default_factory=dict)

    async def run(self) -> None:
        sources = (self.bots, self.instances, self.ssh.setups, self.ssh.links, self.letters)
        while True:
            state = await self.incidents.current()
            for source in sources:
                await source.catch_up()
            now = (await self.log.head(INCIDENTS)).now
            changes = ChangeWaiter(*sources)
            keys = dict.fromkeys([*incidents.unresolved(state), *self._suspects(now)])
            findings = {key: self._examine(key, now) for key in keys}
            review = partial(incidents.review, findings=findings)
            if not (await self.runner.execute(self.incidents, INCIDENTS_SUBJECT, review)).events:
                await changes.wait(_UNDECIDED_SECONDS if None in findings.values() else None)
                await asyncio.sleep(_PAUSE_SECONDS)

    def _suspects(self, now: datetime) -> Iterator[IncidentKey]:
        for bot_id in sorted(self.bots.stale):
            yield "stale_bot", bot_id
        for instance in self.instances.latest.by_id.values():
            if instance.status == "error":
                yield "instance_error", instance.name
            if self.ssh.links.status(instance.id, now).state == "failed":
                yield "ssh_failed", instance.name
        for letter_id in self.letters.outages:
            yield "dead_letter", letter_id

    def _examine(self, key: IncidentKey, now: datetime) -> Finding:
        kind, about = key
        if kind == "dead_letter":
            return self._dead_letter(about)
        examine = {
            "stale_bot": self._bot,
            "instance_error": self._instance,
            "ssh_failed": self._ssh,
        }
        return examine[kind](about, now)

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

    def _ssh(self, name: str, now: datetime) -> Finding:
        instance = self.instances.latest.named(name)
        if not instance or not self.ssh.setups.latest(instance.id).target_of(
            instance, self.ssh.pod_port
        ):
            return Resolved(f"{name} no longer has an SSH connection to keep")
        match self.ssh.links.status(instance.id, now).state:
            case "failed":
                return Firing(name, f"SSH to {name} has failed")
            case "connected":
                return Resolved(f"SSH to {name} is connected again")
        return None

    def _dead_letter(self, letter_id: str) -> Finding:
        if (outage := self.letters.outages.get(letter_id)) is None:
            return Resolved(f"The dead letter {letter_id} is resolved, with any like it")
        letter = outage.first
        where = model_of(letter.task) or stage_of(letter.task)
        what = f"A signal from {letter.source} failed at {where} with {letter.reason_code}"
        return Firing(letter.source, f"{what} ({letter_id})")
