"""Every instance and the global settings, kept in memory."""

from collections.abc import Callable

from ...core.log.events import Event, Recorded
from ...core.projecting.memory import Memory
from ...events import instances
from ...events.instances import REGISTRY
from ..fleet.registry import BotRegistry
from .state import BotAndInstances, Instances, evolve


class InstanceRegistry(Memory[Instances]):
    stream = instances.INSTANCES
    initial = Instances()

    def evolve(self, state: Instances, recorded: Recorded[Event]) -> Instances:
        return evolve(state, recorded)

    async def current(self) -> Instances:
        return (await self.load(REGISTRY))[0]

    @property
    def latest(self) -> Instances:
        """As far as the log has been read, without asking it for more."""
        return self.known(REGISTRY)[0]

    async def until(self, holds: Callable[[Instances], bool]) -> None:
        while not holds(self.latest):
            await self.moved_from(self.position)


class InstanceBots:
    """The bot is read first. So if the instance goes after that, the append conflicts."""

    def __init__(self, bots: BotRegistry, registry: InstanceRegistry) -> None:
        self.stream = bots.stream
        self._bots = bots
        self._registry = registry

    async def load(self, subject: str) -> tuple[BotAndInstances, int]:
        bot, seq = await self._bots.load(subject)
        return BotAndInstances(bot, await self._registry.current()), seq
