"""Each bot's recent commands, in memory, for the workers that see to it that they take effect."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import takewhile

from ...core.log.events import Recorded
from ...core.log.log import Log
from ...core.projecting.memory import Follower
from ...events.commands import COMMANDS, CommandAcked, CommandEvent, CommandIssued, CommandType
from .state import RecentCommand


class RecentCommands(Follower):
    """The unexpired, and of each type the last that completed and the last that did not."""

    stream = COMMANDS

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self._changed_at: dict[str, int] = {}
        """By bot, the sequence of its latest event. Those that changed last come last."""
        self._by_bot: dict[str, dict[str, RecentCommand]] = {}

    def of(self, bot_id: str, life: int, *types: CommandType) -> Sequence[RecentCommand]:
        """Oldest first."""
        commands = self._by_bot.get(bot_id, {}).values()
        return [each for each in commands if each.life == life and each.type in types]

    def changed_since(self, position: int) -> list[str]:
        """The bots with a command or an ack after that position."""
        newest_first = reversed(self._changed_at.items())
        return [bot_id for bot_id, _ in takewhile(lambda item: item[1] > position, newest_first)]

    def note(self, recorded: Recorded[CommandEvent]) -> None:
        event, time = recorded.event, recorded.time
        if not isinstance(event, CommandIssued | CommandAcked):
            return
        commands = self._by_bot.setdefault(event.bot_id, {})
        if isinstance(event, CommandIssued):
            commands[event.command_id] = RecentCommand(
                event.command_id,
                event.command_type,
                event.life,
                time,
                event.expires_at,
                pinned_to=event.instance_id if event.pinned else None,
            )
            _drop_superseded(commands, time)
        elif command := commands.get(event.command_id):
            commands[command.id] = replace(
                command, answer=event.status, answered_at=time, reason=event.reason
            )
        self._changed_at.pop(event.bot_id, None)
        self._changed_at[event.bot_id] = recorded.seq

    def clear(self) -> None:
        self._changed_at.clear()
        self._by_bot.clear()


def _drop_superseded(commands: dict[str, RecentCommand], now: datetime) -> None:
    expired = [each for each in commands.values() if each.expires_at <= now]
    last = {(each.type, each.answer == "COMPLETED"): each for each in expired}
    for each in expired:
        if last[each.type, each.answer == "COMPLETED"] is not each:
            del commands[each.id]
