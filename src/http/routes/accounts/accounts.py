"""Broker accounts, and the subscriptions by which bots trade them."""

import secrets
from typing import Annotated, Any
from uuid import UUID

from pydantic import BaseModel, Field

from ....core.errors import NotFound
from ....events.accounts import account_subject, token_purpose
from ....events.fleet import BotId
from ....projections.accounts.bot_data import derived_id
from ....projections.accounts.registry import AccountRegistry
from ....projections.accounts.state import SubscribedAccount
from ....rules import accounts as rules
from ...access import ADMIN
from ...endpoint import Page, Paging, Routes
from ...plane import Plane
from ..fleet.bots import existing_bot

routes = Routes("Broker accounts")

ACCOUNT = "/api/v1/broker-accounts/{account_id}"
SUBSCRIPTIONS = "/api/v1/bots/{bot_id}/subscriptions"
MISSING = {404: "No such account, bot or subscription"}

Filled = Annotated[str, Field(min_length=1, max_length=256)]


class AccountFields(BaseModel):
    account_number: Filled
    user_email: Filled
    broker: Filled
    access_token: str | None = Field(
        None, min_length=1, max_length=16_384, description="Never shown again. Left out, it stays"
    )
    connected: bool | None = Field(None, description="Left out, it stays. At first, true")


class BrokerAccount(BaseModel):
    id: str
    account_number: str
    user_email: str
    broker: str
    connected: bool


@routes("GET", "/api/v1/broker-accounts", access=ADMIN)
async def list_accounts(plane: Plane, query: Paging) -> Page[BrokerAccount]:
    """List the broker accounts, by id."""
    accounts = await plane[AccountRegistry].accounts()
    return query.cut([BrokerAccount(id=key, **dict(account)) for key, account in accounts])


@routes("GET", ACCOUNT, access=ADMIN, also=MISSING)
async def get_account(plane: Plane, account_id: UUID) -> BrokerAccount:
    """Show a broker account, without its token."""
    state, _ = await plane[AccountRegistry].load(account_subject(str(account_id)))
    if state.account is None:
        raise rules.NoSuchAccount
    return BrokerAccount(id=str(account_id), **dict(state.account))


@routes("PUT", ACCOUNT, access=ADMIN)
async def put_account(plane: Plane, account_id: UUID, body: AccountFields) -> BrokerAccount:
    """Add or change a broker account."""
    key, fields = str(account_id), body.model_dump(exclude={"access_token"}, exclude_none=True)
    if body.access_token:
        held = (await plane[AccountRegistry].load(account_subject(key)))[0].account
        sealed = held.access_token if held else None
        fields["access_token"] = plane.sealer.reseal(sealed, body.access_token, token_purpose(key))
    await plane.record(
        plane[AccountRegistry], account_subject(key), lambda s: rules.save(s, key, fields)
    )
    return await get_account(plane, account_id)


@routes("DELETE", ACCOUNT, access=ADMIN, status=204, also=MISSING)
async def delete_account(plane: Plane, account_id: UUID) -> None:
    """Delete a broker account, with its subscriptions."""
    key = str(account_id)
    await plane.record(plane[AccountRegistry], account_subject(key), lambda s: rules.delete(s, key))


class SubscribedTicker(BaseModel):
    ticker_id: str
    quantity: int | float
    status: str
    extra_config: dict[str, Any] | None


class BotSubscription(BaseModel):
    account_id: str
    active: bool
    tickers: dict[str, SubscribedTicker]

    @classmethod
    def of(cls, subscribed: SubscribedAccount) -> "BotSubscription":
        tickers = {
            symbol: SubscribedTicker(ticker_id=derived_id("ticker", symbol), **dict(ticker))
            for symbol, ticker in subscribed.subscription.tickers.items()
        }
        return cls(
            account_id=subscribed.account_id, active=subscribed.subscription.active, tickers=tickers
        )


@routes("GET", SUBSCRIPTIONS, access=ADMIN, also=MISSING)
async def list_subscriptions(plane: Plane, bot_id: BotId, query: Paging) -> Page[BotSubscription]:
    """List a bot's subscriptions, active or not, by account id."""
    accounts = await plane[AccountRegistry].subscribed(
        bot_id, (await existing_bot(plane, bot_id)).life
    )
    return query.cut([BotSubscription.of(subscribed) for subscribed in accounts])


@routes("PUT", SUBSCRIPTIONS + "/{account_id}", access=ADMIN, also=MISSING)
async def put_subscription(
    plane: Plane, bot_id: BotId, account_id: UUID, body: rules.Terms
) -> BotSubscription:
    """Set what a bot trades on an account."""
    key, nonce = str(account_id), secrets.token_hex()
    life = (await existing_bot(plane, bot_id)).life
    await plane.record(
        plane[AccountRegistry],
        account_subject(key),
        lambda state: rules.subscribe(state, key, bot_id, life, body, nonce),
    )
    for subscribed in await plane[AccountRegistry].subscribed(bot_id, life):
        if subscribed.account_id == key:
            return BotSubscription.of(subscribed)
    raise NotFound("The subscription was deleted as soon as it was made")


@routes("DELETE", SUBSCRIPTIONS + "/{account_id}", access=ADMIN, status=204, also=MISSING)
async def delete_subscription(plane: Plane, bot_id: BotId, account_id: UUID) -> None:
    """End a subscription. The state that the bot saved for it is served no more."""
    key, life = str(account_id), (await existing_bot(plane, bot_id)).life
    await plane.record(
        plane[AccountRegistry],
        account_subject(key),
        lambda s: rules.unsubscribe(s, key, bot_id, life),
    )
