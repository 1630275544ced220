"""A bot's own subjects on NATS, and which of them each scope of a key opens."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple
from urllib.parse import unquote

from ..core.log.events import token
from ..events.commands import CommandIssued
from ..events.fleet import KeyScope, heartbeat_subject
from ..projections.fleet.state import BotState
from .commands.commands import PendingCommand, offer

Channel = Literal["commands", "ack", "signal", "decisions"]


def subject_of(bot_id: str, channel: Channel) -> str:
    return f"botplane.bot.{token(bot_id)}.{channel}"


def every(channel: Channel) -> str:
    return f"botplane.bot.*.{channel}"


class Permissions(NamedTuple):
    publish: list[str]
    subscribe: list[str]

    @classmethod
    def of(cls, bot_id: str, scopes: Collection[KeyScope]) -> "Permissions | None":
        """None if the scopes open nothing. NATS would take an empty list for no limit."""
        publish, subscribe = [], ["_INBOX.>"]
        if "heartbeat" in scopes:
            publish.append(heartbeat_subject(bot_id))
        if "commands" in scopes:
            publish.append(subject_of(bot_id, "ack"))
            subscribe.append(subject_of(bot_id, "commands"))
        if "signals" in scopes:
            publish.append(subject_of(bot_id, "signal"))
            subscribe.append(subject_of(bot_id, "decisions"))
        return cls(publish, subscribe) if publish else None


class Login(NamedTuple):
    """Who a connection is. NATS keeps it as the user's name, so no process has to."""

    bot_id: str
    key_id: str

    @property
    def user(self) -> str:
        return f"{token(self.bot_id)}.{self.key_id}"

    @classmethod
    def of(cls, user: str) -> "Login":
        encoded, _, key_id = user.partition(".")
        return cls(unquote(encoded), key_id)


def commands_for(
    waiting: Sequence[CommandIssued], bot_id: str, bot: BotState, reported: str | None
) -> list[PendingCommand]:
    """A subscription names no instance, so the one that the bot last `reported` stands for it.

    While two processes share the bot's id, either may be the one to which a command is pinned.
    """
    offers = []
    for command in waiting:
        pinned_to = command.instance_id if command.pinned and bot.duplicated else None
        offers += offer([command], bot_id, bot, pinned_to or reported or bot_id)
    return offers
