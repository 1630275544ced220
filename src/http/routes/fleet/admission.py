"""Refuses the heartbeat of a new bot once the fleet is full.

The watchdog has the last word on who is recorded. This is what tells the sender.
"""

import time

from ....projections.fleet.registry import BotRegistry
from ...errors import HttpError

FULL = {429: "The bot is new, and the fleet has BOTPLANE_MAX_BOTS bots"}

_PLENTY = 10_000
_RECORDED_WITHIN_SECONDS = 30


class Admission:
    def __init__(self, bots: BotRegistry) -> None:
        self._bots = bots
        self._admitted: dict[str, tuple[int, float]] = {}
        """New bots that may not be recorded yet, each with its life and when it was let in."""

    async def require_room(self, bot_id: str) -> None:
        bots = self._bots
        if bots.room > _PLENTY or bots.of(bot_id).known or self._is_awaited(bot_id):
            return
        if len(self._admitted) >= bots.room:
            await bots.catch_up()
            self._admitted = {b: at for b, at in self._admitted.items() if self._is_awaited(b)}
            if bots.of(bot_id).known or bot_id in self._admitted:
                return
        if len(self._admitted) >= bots.room:
            raise HttpError(
                429,
                f"This bot is new, and the fleet has the {bots.max_bots} bots that "
                "BOTPLANE_MAX_BOTS allows: delete some, register this one, or raise the limit",
                headers={"Retry-After": "60"},
            )
        self._admitted[bot_id] = bots.of(bot_id).life, time.monotonic()

    def _is_awaited(self, bot_id: str) -> bool:
        if bot_id not in self._admitted:
            return False
        (life, at), bot = self._admitted[bot_id], self._bots.of(bot_id)
        recent = time.monotonic() - at < _RECORDED_WITHIN_SECONDS
        return recent and not bot.known and bot.life == life
