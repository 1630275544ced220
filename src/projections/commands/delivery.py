"""Why a bot cannot fetch its commands, in words. It needs no database."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from ...core.errors import Unavailable
from ...core.waiting import within
from ..fleet.registry import BotRegistry
from .polls import RecordedPolls
from .reporters import Reporters

Address = tuple[str, str | None]
"""A bot's id, and the instance to which a command is pinned."""

_LOOK_SECONDS = 2
_NAMED = 3


@dataclass(frozen=True)
class Delivery:
    bots: BotRegistry
    reporters: Reporters
    polls: RecordedPolls

    async def problem(self, bot_id: str, pinned_to: str | None = None) -> str | None:
        return (await self.problems([(bot_id, pinned_to)]))[0]

    async def problems(self, addresses: Sequence[Address]) -> list[str | None]:
        """If the log does not answer in time, this goes by what is known."""
        if addresses:
            with suppress(Unavailable, TimeoutError):
                await within(_LOOK_SECONDS, self._catch_up(any(to for _, to in addresses)))
        going_by = cache(self.reporters.going_by)
        return [
            self._wrong_credential(bot_id)
            or self._wrong_instance(bot_id, pinned_to)
            or self._shared_name(bot_id, going_by)
            for bot_id, pinned_to in addresses
        ]

    def is_refused(self, bot_id: str) -> bool:
        """A refusal from before the bot's present keys says nothing about them."""
        keys, at = self.bots.of(bot_id).command_keys, self.polls.when("refused", bot_id)
        return bool(keys and at and at >= keys[0].created_at)

    async def _catch_up(self, pinned: bool) -> None:
        await self.bots.catch_up()
        await self.polls.catch_up()
        if pinned or self.polls.any_ambiguous():
            await self.reporters.catch_up()

    def _wrong_credential(self, bot_id: str) -> str | None:
        if not self.is_refused(bot_id):
            return None
        return (
            "This bot has a key, but polls with the ingest token, which never gets its commands: "
            "give the bot its key, or revoke its keys"
        )

    def _wrong_instance(self, bot_id: str, pinned_to: str | None) -> str | None:
        bot = self.reporters.of(bot_id) if pinned_to else None
        if not (bot and bot.heard) or bot.name == pinned_to or bot.state.duplicated:
            return None
        reports = f"the instance {bot.instance_id}" if bot.instance_id else "no instance id"
        return (
            f"The command is for the instance {pinned_to}, but the bot now reports {reports}: "
            "send it again with bot_id alone"
        )

    def _shared_name(self, bot_id: str, going_by: Callable[[str], list[str]]) -> str | None:
        bot = self.reporters.of(bot_id)
        if bot is None or self.polls.when("identified", bot_id):
            return None
        namesakes = going_by(bot.name) if self.polls.when("ambiguous", bot.name) else []
        if not (others := [each for each in namesakes[: _NAMED + 1] if each != bot_id][:_NAMED]):
            return None
        more = " and others" if len(namesakes) > _NAMED + 1 else ""
        proof = "its key" if bot.state.command_keys else "?bot_id= or a key of its own"
        return (
            f"This bot shares the instance id {bot.name} with {', '.join(others)}{more}, and polls "
            f"with the ingest token do not say which bot asks: it must poll with {proof}"
        )
