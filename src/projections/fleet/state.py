"""What rules and key checks need to know about one bot."""

from dataclasses import dataclass, replace
from datetime import datetime

from ...core.log.events import Recorded
from ...events import fleet


@dataclass(frozen=True, slots=True)
class Key:
    id: str
    digest: str
    created_at: datetime


@dataclass(frozen=True, slots=True)
class BotState:
    life: int = 0
    """How many times it has been deleted."""
    known: bool = False
    registered: bool = False
    name: str | None = None
    strategy_name: str | None = None
    keys: tuple[Key, ...] = ()
    seen: bool = False
    stale: bool = False
    stopped: bool = False
    version: str | None = None
    heard_until: datetime | None = None
    muted: bool = False
    muted_until: datetime | None = None

    def is_muted(self, now: datetime) -> bool:
        return self.muted and (self.muted_until is None or now < self.muted_until)

    def is_news(self, at: datetime) -> bool:
        """Whether a heartbeat received then is newer than all that is recorded."""
        return self.heard_until is None or at > self.heard_until


def evolve(bot: BotState, recorded: Recorded[fleet.BotEvent]) -> BotState:
    match event := recorded.event:
        case fleet.BotObserved(last=last):
            return replace(
                bot,
                known=True,
                seen=True,
                stale=isinstance(event, fleet.BotWentStale),
                stopped=last.heartbeat.stopped,
                version=last.heartbeat.version,
                heard_until=last.at,
            )
        case fleet.BotRegistered() | fleet.BotRenamed():
            return replace(
                bot, known=True, registered=True, name=event.name, strategy_name=event.strategy_name
            )
        case fleet.BotKeyIssued():
            key = Key(event.key_id, event.digest, recorded.time)
            return replace(bot, known=True, keys=(*bot.keys, key))
        case fleet.BotKeyRevoked():
            return replace(bot, keys=tuple(key for key in bot.keys if key.id != event.key_id))
        case fleet.BotMuted():
            return replace(bot, muted=True, muted_until=event.until)
        case fleet.BotUnmuted():
            return replace(bot, muted=False, muted_until=None)
        case fleet.BotDeleted():
            return BotState(life=bot.life + 1, heard_until=event.heartbeats_until)
    return bot
