"""Broker accounts, the bots that trade them, and the state that those bots save."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import PlainSerializer

from ..core.log.events import Event, Value, own_stream, token
from ..core.log.sealing import Sealed, unless_redacting
from ..core.log.selection import Pruned


def account_subject(account_id: str) -> str:
    return f"botplane.accounts.{account_id}"


def token_purpose(account_id: str) -> str:
    return f"the access token of account {account_id}"


class Account(Value):
    account_number: str
    user_email: str
    broker: str
    access_token: Sealed
    connected: bool


class Ticker(Value):
    id: str
    """New each time that the symbol is added to a subscription. Saved state belongs to it."""
    quantity: int | float
    status: str
    extra_config: dict[str, Any] | None


class Subscription(Value):
    life: int
    """The bot's life in which it was made. Deleting the bot ends that, and so this too."""
    active: bool
    tickers: dict[str, Ticker]


class AccountSaved(Event, name="account.saved"):
    """An admin added or changed a broker account. This is the whole of it."""

    account_id: str
    account: Account


class AccountDeleted(Event, name="account.deleted"):
    """The account is gone, and its subscriptions with it."""

    account_id: str


class SubscriptionSaved(Event, name="account.subscription_saved"):
    """An admin set what a bot trades on an account. This is the whole of it."""

    account_id: str
    bot_id: str
    subscription: Subscription


class SubscriptionDeleted(Event, name="account.subscription_deleted"):
    """The bot no longer trades the account."""

    account_id: str
    bot_id: str


ACCOUNTS = own_stream(
    "accounts",
    "Broker accounts, and which bots trade them",
    [AccountSaved, AccountDeleted, SubscriptionSaved, SubscriptionDeleted],
    closes_if_damaged=True,
)


def state_subject(bot_id: str) -> str:
    return f"botplane.states.{token(bot_id)}"


class TickerState(Value):
    account_id: str
    symbol: str
    ticker_id: str
    state: Annotated[str, PlainSerializer(unless_redacting)]
    """JSON text, so that every number keeps its spelling. Shown to the bot alone."""


class StatesSaved(Event, name="state.saved"):
    """A bot saved its state for some of its tickers, each in place of the last."""

    bot_id: str
    states: list[TickerState]


class StatesPruned(Pruned, name="state.pruned"):
    """Saves were removed whose states had all been replaced, or whose tickers had been deleted."""

    deleted_tickers: list[str]


STATES = replace(
    own_stream(
        "states", "What bots have saved, to go on from after a restart", [StatesSaved, StatesPruned]
    ),
    removals="botplane.states.log.pruned",  # a bot's id is always one token
    closes_if_damaged=True,
)
