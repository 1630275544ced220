"""Turns STOP, START and RESTART into instances' desired state, and answers where a bot has not.

Like the reconciler it works from the present state, so a crash at any step leads to the same end.
It needs no database.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from ...core.log.events import Event
from ...core.log.log import Head, Log
from ...core.log.runner import RuleRunner
from ...core.projecting.history import History
from ...core.projecting.memory import ChangeWaiter
from ...events.commands import COMMANDS, command_subject
from ...events.fleet import bot_subject
from ...events.instances import REGISTRY
from ...projections.commands.recent import RecentCommands
from ...projections.commands.state import CommandState, RecentCommand
from ...projections.fleet.registry import BotRegistry
from ...projections.instances.registry import InstanceRegistry
from ...projections.instances.state import Instance, Instances
from ...rules.instances import commands as rules

_PAUSE_SECONDS = 0.05

AckRule = Callable[[Instance, RecentCommand, datetime], Sequence[Event]]


@dataclass(frozen=True)
class InstanceCommands:
    log: Log
    runner: RuleRunner
    instances: InstanceRegistry
    bots: BotRegistry
    recent: RecentCommands
    history: History[CommandState]
    grace: timedelta

    async def run(self) -> None:
        await self.instances.catch_up()
        while True:
            changes = ChangeWaiter(self.instances, self.recent)
            if self.instances.latest.by_id:
                state = await self.take()
                await self._answer(rules.conclude, *state.by_id.values())
                await asyncio.sleep(_PAUSE_SECONDS)
            await changes.wait()

    async def take(self) -> Instances:
        """The desired state, once every command so far has had its effect on it."""
        while True:
            head = await self._catch_up()
            decide = partial(self._requests, head)
            if not (outcome := await self.runner.execute(self.instances, REGISTRY, decide)).events:
                return outcome.before

    async def claim(self, instance: Instance) -> None:
        """Keep the commands so far from the instance's next process."""
        await self._answer(rules.claim, instance)

    async def conclude_removed(self, instance: Instance) -> None:
        gone = replace(instance, status="stopped", accepted=instance.generation)
        await self._answer(rules.conclude, gone)

    def _requests(self, head: Head, state: Instances) -> list[Event]:
        commands = {each.id: self._commands(each, head) for each in state.by_id.values()}
        return rules.requests(state, commands, self.grace, head.now)

    async def _answer(self, rule: AckRule, *instances: Instance) -> None:
        head = await self._catch_up()
        for instance in instances:
            for command in self._commands(instance, head):
                if rule(instance, command, head.now):
                    decide = partial(_with_latest_answer, rule, instance, command, head.now)
                    await self.runner.execute(self.history, command_subject(command.id), decide)

    async def _catch_up(self) -> Head:
        await self.recent.catch_up()
        await self.bots.catch_up()
        return await self.log.head(COMMANDS)

    def _commands(self, instance: Instance, head: Head) -> list[RecentCommand]:
        life = self.bots.known(bot_subject(instance.name))[0].life
        commands = self.recent.of(instance.name, life, "STOP", "START", "RESTART")
        return [each for each in commands if _outlasts(each, head.upgraded_at)]


def _outlasts(command: RecentCommand, upgraded_at: datetime) -> bool:
    """One that was over before the upgrade is not acted on now."""
    if command.stored_at > upgraded_at:
        return True
    return (command.answered_at or command.expires_at) > upgraded_at


def _with_latest_answer(
    rule: AckRule, instance: Instance, command: RecentCommand, now: datetime, known: CommandState
) -> Sequence[Event]:
    return rule(instance, replace(command, answer=known.answer), now)
