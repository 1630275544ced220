"""Rules for what an admin may do to one bot."""

from collections.abc import Collection
from datetime import datetime

from pydantic import BaseModel

from ...core.errors import Conflict, NotFound
from ...core.log.events import Event
from ...core.log.sealing import digest
from ...events import fleet
from ...events.fleet import Label
from ...projections.fleet.state import BotState
from ...projections.instances.state import Instance

MAX_KEYS = 20


class Naming(BaseModel):
    """A field that is left out stays as it is. Null hands it back to the bot's heartbeats."""

    name: Label | None = None
    strategy_name: Label | None = None


class NoSuchBot(NotFound):
    def __init__(self) -> None:
        super().__init__("Bot not found")


class IsManaged(Conflict):
    def __init__(self, instance: Instance, which: str = "This bot") -> None:
        super().__init__(f"{which} is the managed instance {instance.id}: delete that instead")


def register(bot: BotState, bot_id: str, naming: Naming) -> list[Event]:
    current = {"name": bot.name, "strategy_name": bot.strategy_name}
    wanted = current | naming.model_dump(exclude_unset=True)
    if not bot.registered:
        return [fleet.BotRegistered(bot_id=bot_id, **wanted)]
    return [fleet.BotRenamed(bot_id=bot_id, **wanted)] if wanted != current else []


def delete(
    bot: BotState, bot_id: str, heard_at: datetime | None, heartbeats_until: datetime | None
) -> list[Event]:
    require(bot, heard_at)
    until = max(filter(None, (heartbeats_until, heard_at, bot.heard_until)), default=None)
    return [fleet.BotDeleted(bot_id=bot_id, heartbeats_until=until)]


def issue_key(
    bot: BotState,
    bot_id: str,
    heard_at: datetime | None,
    key_id: str,
    key: str,
    scopes: Collection[fleet.KeyScope] = fleet.DEFAULT_SCOPES,
) -> list[Event]:
    require(bot, heard_at)
    if len(bot.keys) >= MAX_KEYS:
        raise Conflict(f"A bot can have {MAX_KEYS} keys at most: revoke one first")
    return [fleet.key_issued(bot_id, key_id, digest(key), scopes)]


def revoke_key(bot: BotState, bot_id: str, key_id: str) -> list[Event]:
    if all(key.id != key_id for key in bot.keys):
        raise NotFound("Key not found")
    return [fleet.BotKeyRevoked(bot_id=bot_id, key_id=key_id)]


def mute(
    bot: BotState, bot_id: str, heard_at: datetime | None, until: datetime | None, by: str
) -> list[Event]:
    require(bot, heard_at)
    return [fleet.BotMuted(bot_id=bot_id, until=until, by=by)]


def unmute(bot: BotState, bot_id: str, by: str) -> list[Event]:
    return [fleet.BotUnmuted(bot_id=bot_id, by=by)] if bot.muted else []


def exists(bot: BotState, heard_at: datetime | None) -> bool:
    """`heard_at` is its latest heartbeat, which counts even before the watchdog records it."""
    return bot.known or (heard_at is not None and bot.is_news(heard_at))


def require(bot: BotState, heard_at: datetime | None) -> None:
    if not exists(bot, heard_at):
        raise NoSuchBot
