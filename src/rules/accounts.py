"""Rules for one broker account, and about the states that a bot asks to save."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, Field

from ..core.errors import Invalid, NotFound, Refused
from ..core.log.events import Event
from ..core.log.inputs import AS_LOWER, NO_BOOLEAN
from ..events import accounts
from ..events.accounts import Account, Subscription, Ticker
from ..events.signals.values import Symbol
from ..projections.accounts.bot_data import derived_id
from ..projections.accounts.state import AccountState, SubscribedAccount

MAX_TICKERS = 1000


class NoSuchAccount(NotFound):
    def __init__(self) -> None:
        super().__init__("Broker account not found")


class TickerTerms(BaseModel):
    quantity: Annotated[int | Annotated[float, Field(allow_inf_nan=False)], NO_BOOLEAN]
    status: Annotated[str, Field(min_length=1, max_length=64), AS_LOWER] | None = None
    extra_config: dict[str, Any] | None = Field(
        None, validation_alias=AliasChoices("extra_config", "extraConfig")
    )


class Terms(BaseModel):
    """The whole of a subscription. A ticker that is left out goes, and its saved state with it."""

    active: bool | None = Field(None, description="Left out, it stays. At first, true")
    tickers: dict[Symbol, TickerTerms] = Field(max_length=MAX_TICKERS, fail_fast=True)


def save(state: AccountState, account_id: str, fields: Mapping[str, Any]) -> list[Event]:
    """Without `connected` or `access_token` (sealed already), the account keeps its own."""
    if state.account is None and "access_token" not in fields:
        raise Invalid.field("access_token", "is required for a new account")
    account = Account(**dict(state.account or {"connected": True}) | dict(fields))
    changed = account != state.account
    return [accounts.AccountSaved(account_id=account_id, account=account)] if changed else []


def delete(state: AccountState, account_id: str) -> list[Event]:
    if state.account is None:
        raise NoSuchAccount
    return [accounts.AccountDeleted(account_id=account_id)]


def subscribe(
    state: AccountState, account_id: str, bot_id: str, life: int, terms: Terms, nonce: str
) -> list[Event]:
    """A ticker that the subscription has already keeps its id. `nonce` makes the others' new."""
    if state.account is None:
        raise NoSuchAccount
    held = state.subscription(bot_id, life)
    ids = {symbol: ticker.id for symbol, ticker in held.tickers.items()} if held else {}
    tickers = {
        symbol: Ticker(
            id=ids.get(symbol) or derived_id(nonce, symbol),
            quantity=ticker.quantity,
            status=ticker.status or "active",
            extra_config=ticker.extra_config,
        )
        for symbol, ticker in terms.tickers.items()
    }
    active = (held is None or held.active) if terms.active is None else terms.active
    subscription = Subscription(life=life, active=active, tickers=tickers)
    if held and held.model_dump_json() == subscription.model_dump_json():  # where true is not 1
        return []
    return [
        accounts.SubscriptionSaved(account_id=account_id, bot_id=bot_id, subscription=subscription)
    ]


def unsubscribe(state: AccountState, account_id: str, bot_id: str, life: int) -> list[Event]:
    if state.subscription(bot_id, life) is None:
        raise NotFound("Subscription not found")
    return [accounts.SubscriptionDeleted(account_id=account_id, bot_id=bot_id)]


class StateOwner:
    """Where one bot may save state. It learns nothing here about accounts that are not its own."""

    def __init__(self, accounts: Sequence[SubscribedAccount]) -> None:
        self._accounts = {
            subscribed.account_id: subscribed for subscribed in accounts if subscribed.live
        }
        self._symbols = {
            derived_id("ticker", symbol): symbol
            for symbol in {s for h in self._accounts.values() for s in h.subscription.tickers}
        }

    def save(self, account_id: str, ticker_id: str, state: str) -> accounts.TickerState:
        if (subscribed := self._accounts.get(account_id)) is None:
            raise Refused("This bot has no active subscription to a connected account with that id")
        symbol = self._symbols.get(ticker_id, "")
        if (ticker := subscribed.subscription.tickers.get(symbol)) is None:
            raise Refused("The subscription has no ticker with that id")
        return accounts.TickerState(
            account_id=account_id,
            symbol=symbol,
            ticker_id=ticker.id,
            state=state,
        )
