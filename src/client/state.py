"""What the bot trades on which account, and the state that it saved for each."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..core.log.events import token
from .background import Background
from .checking import as_json
from .errors import Refused, Unavailable
from .link import Link
from .outbox import Outbox, Receipt
from .retrying import Retrier


@dataclass(kw_only=True)
class Ticker:
    """One symbol on one broker account. `state` is empty only if none was ever saved."""

    account_id: str
    account_number: str
    broker: str
    user_email: str
    symbol: str
    status: str
    quantity: int | float
    extra_config: dict[str, Any]
    state: dict[str, Any]
    _save: Callable[[dict[str, Any]], Receipt[None]] = field(repr=False, compare=False)

    def save(self) -> Receipt[None]:
        """Save `state` as it is now. During an outage only the latest waits."""
        return self._save(self.state)


class States:
    def __init__(self, background: Background, link: Link, bot_id: str) -> None:
        self.saves = Outbox(background, bot_id, "saving state")
        self._link = link
        self._path = f"/api/bots/{token(bot_id)}"
        self._retrier = Retrier(bot_id, "loading state")

    async def load(self, seconds: float) -> list[Ticker]:
        get = partial(self._link.get, self._path, self._link.config.for_data)
        saved = False
        try:
            async with asyncio.timeout(seconds):
                await self.saves.drained()  # or we could be given what we have since replaced
                saved = True
                answer = await self._retrier.outlast(get)
        except TimeoutError:
            cause = self._retrier.last if saved else f"a save still waits ({self.saves.trouble})"
            raise Unavailable(f"The state was not loaded within {seconds:g} s: {cause}") from None
        return [
            Ticker(
                account_id=account["id"],
                account_number=account["accountNumber"],
                broker=account["authorization"]["broker"],
                user_email=account["user"]["email"],
                symbol=symbol,
                status=ticker["status"],
                quantity=ticker["quantity"],
                extra_config=ticker["extraConfig"] or {},
                state=account["botState"][symbol],
                _save=partial(self._save, account["id"], ticker["tickerId"]),
            )
            for account in answer["userBrokerAccounts"]
            for symbol, ticker in account["userBotTickers"].items()
        ]

    def _save(self, account_id: str, ticker_id: str, state: dict[str, Any]) -> Receipt[None]:
        if not isinstance(state, dict):
            raise TypeError("state: must be a dict")
        item = {"accountId": account_id, "tickerId": ticker_id, "state": state}
        return self.saves.put(
            (account_id, ticker_id), partial(self._post, as_json({"states": [item]}))
        )

    async def _post(self, body: bytes) -> None:
        answer = await self._link.send(
            "POST", f"{self._path}/state", self._link.config.for_data, body, never_late=True
        )
        if not answer["success"]:
            raise Refused(f"The state was not saved: {answer['results'][0]['error']}", 409)
