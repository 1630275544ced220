"""Urgent commands that expired, failed, or did not have their effect."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from ....core.log.log import Log
from ....core.projecting.memory import Follower
from ....events.commands import COMMANDS, CommandType
from ....projections.commands.delivery import Address, Delivery
from ....projections.commands.recent import RecentCommands
from ....projections.commands.state import last_start
from ....projections.fleet.health import Heard
from ....projections.fleet.registry import BotRegistry
from ....projections.incidents.registry import IncidentRegistry
from ....projections.incidents.state import IncidentState, OpenIncidents
from ....projections.instances.registry import InstanceRegistry
from ....projections.instances.state import Instance
from ....rules.incidents import commands as rules
from ....rules.incidents.incidents import Finding, Findings, Firing, IncidentKey, Resolved


@dataclass
class CommandCheck:
    log: Log
    commands: RecentCommands
    bots: BotRegistry
    instances: InstanceRegistry
    incidents: IncidentRegistry
    last_heard: Callable[[str], Heard | None]
    delivery: Delivery
    grace: timedelta
    told_within: timedelta
    """The longest that an alert takes to be composed. Nothing, if there are no targets."""
    _position: int = 0
    _watched: set[str] = field(default_factory=set)
    """The bots with a command that has gone wrong, or still may."""

    @property
    def sources(self) -> Sequence[Follower]:
        return self.commands, self.bots, self.instances, self.incidents

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        upgraded_at = (await self.log.head(COMMANDS)).upgraded_at
        position, self._position = self._position, self.commands.position
        changed = self.commands.changed_since(position if position <= self._position else 0)
        already = {
            about: incidents.unresolved[opened.incident_id]
            for about, opened in incidents.by_kind["command_unheeded"].items()
        }
        bot_ids = {*self._watched, *changed, *(each.opened.bot_id for each in already.values())}
        instances = {each.name: each for each in self.instances.latest.by_id.values()}
        findings: Findings = {}
        unfetched: dict[IncidentKey, Address] = {}
        self._watched = set()
        for bot_id in sorted(bot_ids):
            for subject in self._subjects(bot_id, instances.get(bot_id), already):
                about = _about(subject.type, bot_id)
                if incident := already.get(about):
                    standing = Firing(bot_id, incident.opened.summary, incident.changed_at)
                    finding: Finding = rules.resolution(subject, incident.changed_at) or standing
                    if finding is not standing and self._must_be_told(subject, incident, now):
                        finding = None
                else:
                    since = max(upgraded_at, incidents.commands_settled_at.get(about, upgraded_at))
                    finding = rules.unheeded(subject, since, self.grace, now)
                    if isinstance(finding, Firing) and not (last := subject.commands[-1]).answer:
                        unfetched["command_unheeded", about] = bot_id, last.pinned_to
                findings["command_unheeded", about] = finding
                is_over = isinstance(finding, Resolved) and not incident
                if not is_over or rules.may_run_on(subject, self.grace, now):
                    self._watched.add(bot_id)
        problems = await self.delivery.problems(list(unfetched.values()))
        for key, problem in zip(unfetched, problems, strict=True):
            if problem and isinstance(finding := findings[key], Firing):
                findings[key] = replace(finding, summary=f"{finding.summary}. {problem}")
        return findings

    def _must_be_told(
        self, subject: rules.Commanded, incident: IncidentState, now: datetime
    ) -> bool:
        """A bot that stops after a failed FLATTEN ends the incident, but not its positions."""
        if (
            subject.type == "STOP"
            or not subject.commands
            or subject.commands[-1].answer == "COMPLETED"
        ):
            return False
        return not incident.told_at and now < incident.changed_at + self.told_within

    def _subjects(
        self, bot_id: str, instance: Instance | None, already: Container[str]
    ) -> Iterator[rules.Commanded]:
        bot, heard = self.bots.of(bot_id), self.last_heard(bot_id)
        started_at = last_start(self.commands.of(bot_id, bot.life, "START", "RESTART"))
        for type in rules.URGENT:
            commands = self.commands.of(bot_id, bot.life, type)
            if commands or _about(type, bot_id) in already:
                yield rules.Commanded(bot_id, bot, heard, instance, type, commands, started_at)


def _about(type: CommandType, bot_id: str) -> str:
    return f"{type} {bot_id}"
