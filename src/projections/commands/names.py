"""Which bots may be behind a poll that gives only a name: an instance id, or else a bot's id."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ..fleet.health import Heard, deadline
from ..fleet.state import BotState


class Reporter(NamedTuple):
    """A bot, with what its last heartbeat said."""

    bot_id: str
    state: BotState
    instance_id: str | None
    heard: Heard | None

    @property
    def name(self) -> str:
        return self.instance_id or self.bot_id


def living(namesakes: Sequence[Reporter], stale_after: timedelta, now: datetime) -> list[str]:
    """Of bots that go by one name, those that may still poll.

    Silence counts only up to the latest heartbeat among them, so an outage rules none out.
    """
    latest = max((each.heard.at for each in namesakes if each.heard), default=None)
    if latest is None or len(namesakes) == 1:
        return [each.bot_id for each in namesakes]
    last_start = max(
        (
            each.state.running_since or each.heard.at
            for each in namesakes
            if each.heard and each.heard.condition != "stopped"
        ),
        default=None,
    )

    def is_gone(bot: BotState, heard: Heard | None) -> bool:
        if heard is None:
            return now <= latest + stale_after and not bot.schedule
        if bot.schedule and (due := deadline(bot, heard, None, stale_after)):
            return due < latest
        # A stopped bot may be waiting for START, unless it fell silent before another began.
        replaced = heard.condition == "stopped" and last_start and heard.at < last_start
        return bool(replaced) or heard.at + stale_after < latest

    return [each.bot_id for each in namesakes if not is_gone(each.state, each.heard)]
