"""What a bot is told about the accounts that it trades."""

import json
import uuid
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from ...core.log import exact
from .state import SubscribedAccount

_NAMESPACE = uuid.UUID("6f1d5a52-8a0c-4f0e-9b55-0b7c1f2a6e31")


@lru_cache(maxsize=4096)
def derived_id(kind: str, name: str) -> str:
    """For what the contract gives an id, though it has no life of its own here."""
    return str(uuid.uuid5(_NAMESPACE, f"{kind} {name}"))


class Camel(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, validate_by_name=True)


class AccountUser(Camel):
    id: str
    email: str


class Authorization(Camel):
    id: str
    access_token: str = Field(description="Sealed: it is never the token itself")
    broker: str


class UserBotTicker(Camel):
    user_bot_ticker_id: str
    ticker_id: str
    status: str
    quantity: int | float
    extra_config: dict[str, Any] | None


class UserBrokerAccount(Camel):
    id: str
    account_number: str
    user: AccountUser
    authorization: Authorization
    user_bot_tickers: dict[str, UserBotTicker]
    bot_state: dict[str, dict[str, Any]] = {}


class BotData(Camel):
    bot_id: str
    bot_slug: str
    user_broker_accounts: list[UserBrokerAccount]


def bot_data(
    slug: str, life: int, live: Sequence[SubscribedAccount], saved: Mapping[str, str]
) -> str:
    """`BotData` as JSON, with each state exactly as it was saved."""
    accounts = [_account(subscribed) for subscribed in live]
    bot_id = derived_id("bot", f"{life} {slug}")
    body = BotData(bot_id=bot_id, bot_slug=slug, user_broker_accounts=accounts).model_dump(
        by_alias=True
    )
    for account, subscribed in zip(body["userBrokerAccounts"], live, strict=True):
        for ticker in account["userBotTickers"].values():  # which `exact` would walk, slowly
            config = json.dumps(ticker["extraConfig"], ensure_ascii=False, separators=(",", ":"))
            ticker["extraConfig"] = exact.Verbatim(config)
        account["botState"] = {
            symbol: exact.Verbatim(saved.get(held.id, "{}"))
            for symbol, held in subscribed.subscription.tickers.items()
        }
    return exact.dumps(body)


def _account(subscribed: SubscribedAccount) -> UserBrokerAccount:
    account = subscribed.account
    return UserBrokerAccount(
        id=subscribed.account_id,
        account_number=account.account_number,
        user=AccountUser(
            id=derived_id("user", account.user_email.lower()), email=account.user_email
        ),
        authorization=Authorization(
            id=derived_id("authorization", subscribed.account_id),
            access_token=account.access_token,
            broker=account.broker,
        ),
        user_bot_tickers={
            symbol: UserBotTicker(
                user_bot_ticker_id=ticker.id,
                ticker_id=derived_id("ticker", symbol),
                status=ticker.status,
                quantity=ticker.quantity,
                extra_config=ticker.extra_config,
            )
            for symbol, ticker in subscribed.subscription.tickers.items()
        },
    )
