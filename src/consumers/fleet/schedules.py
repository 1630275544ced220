"""Suspends the schedule of a bot that an operator has stopped, and resumes it on START."""

import asyncio
from functools import partial

from ...core.log.events import Event
from ...core.log.runner import RuleRunner
from ...core.projecting.memory import ChangeWaiter
from ...core.waiting import each_of
from ...events.fleet import bot_subject
from ...projections.commands.recent import RecentCommands
from ...projections.fleet.registry import BotRegistry
from ...projections.fleet.state import BotState
from ...rules.fleet import schedules as rules

_AT_ONCE = 64
_PAUSE_SECONDS = 0.2


async def follow_commands(runner: RuleRunner, bots: BotRegistry, commands: RecentCommands) -> None:
    def rule(bot_id: str, bot: BotState) -> list[Event]:
        recent = commands.of(bot_id, bot.life, "STOP", "START", "RESTART")
        return rules.follow_commands(bot, bot_id, recent) if recent else []

    async def apply(bot_id: str) -> None:
        await runner.execute(bots, bot_subject(bot_id), partial(rule, bot_id))

    await commands.catch_up()
    while True:
        changes = ChangeWaiter(bots, commands)
        if due := [bot_id for bot_id in bots.scheduled if rule(bot_id, bots.of(bot_id))]:
            await each_of(due, apply, at_once=_AT_ONCE)
        await changes.wait()
        await asyncio.sleep(_PAUSE_SECONDS)
