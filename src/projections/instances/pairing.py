"""The state for a decision about an instance's bot, which lives in another stream."""

from dataclasses import dataclass

from ..fleet.roster import BotState, Roster
from .registry import Instances, Registry


@dataclass(frozen=True)
class Paired:
    bot: BotState
    instances: Instances


class Pairing:
    """The bot is read first. So a decision on an instance that has since gone is overtaken."""

    def __init__(self, roster: Roster, registry: Registry) -> None:
        self.stream = roster.stream
        self._roster = roster
        self._registry = registry

    async def load(self, subject: str) -> tuple[Paired, int]:
        bot, seq = await self._roster.load(subject)
        return Paired(bot, await self._registry.instances()), seq
