"""Every bot's state, kept in memory."""

from ...core.log.events import Recorded
from ...core.log.log import Log
from ...core.log.sealing import digest
from ...core.projecting.memory import Memory
from ...events import fleet
from .state import BotState, evolve


class BotRegistry(Memory[BotState]):
    stream = fleet.FLEET
    initial = BotState()

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self.stale: set[str] = set()
        self._owners: dict[str, str] = {}

    def evolve(self, state: BotState, recorded: Recorded[fleet.BotEvent]) -> BotState:
        changed = evolve(state, recorded)
        if changed.stale != state.stale:
            self.stale ^= {recorded.event.bot_id}
        if changed.keys != state.keys:
            for key in state.keys:
                self._owners.pop(key.digest, None)
            self._owners |= {key.digest: recorded.event.bot_id for key in changed.keys}
        return changed

    def clear(self) -> None:
        super().clear()
        self.stale.clear()
        self._owners.clear()

    async def owner_of(self, key: str) -> str | None:
        """The bot that a key belongs to now: a revocation anywhere has already taken effect."""
        await self.catch_up()
        return self._owners.get(digest(key))
