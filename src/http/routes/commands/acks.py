"""Whose commands a caller may take, and its answers to them, over HTTP or NATS."""

from dataclasses import dataclass
from datetime import UTC, datetime

from ....core.log.actors import acting_as, bot_actor
from ....core.log.runner import RuleRunner
from ....core.projecting.history import History
from ....events.commands import command_subject
from ....projections.commands.state import CommandState
from ....projections.fleet.registry import BotRegistry
from ....rules.commands import commands as rules
from ...credentials import Principal, Scope


def acts_as(bots: BotRegistry, principal: Principal, bot_id: str) -> bool:
    """The shared token counts only for a bot that has no key with `commands`."""
    if principal.bot_id:
        return principal.bot_id == bot_id
    return Scope.ADMIN in principal.scopes or not bots.of(bot_id).command_keys


@dataclass(frozen=True)
class Acks:
    runner: RuleRunner
    history: History[CommandState]
    bots: BotRegistry

    async def record(self, principal: Principal, command_id: str, answer: rules.Answer) -> None:
        subject = command_subject(command_id)
        command = (await self.history.load(subject))[0].issued
        await self.bots.catch_up()
        if command is None or not acts_as(self.bots, principal, command.bot_id):
            raise rules.NoSuchCommand
        bot = self.bots.of(command.bot_id)
        by_admin = Scope.ADMIN in principal.scopes
        with acting_as(principal.actor if by_admin else bot_actor(command.bot_id)):
            await self.runner.execute(
                self.history,
                subject,
                lambda known: rules.acknowledge(known, bot, answer, datetime.now(UTC)),
            )
