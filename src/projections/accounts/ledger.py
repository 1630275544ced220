"""Accounts and subscriptions, kept in memory so that a change applies to the next request."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ...events import accounts
from ...events.accounts import Account, Subscription, account_subject
from ...events.base import Event, Recorded
from ...events.log import Log
from ..memory import Memory


@dataclass(frozen=True)
class AccountState:
    account: Account | None = None
    subscriptions: Mapping[str, Subscription] = field(default_factory=dict)

    def subscription(self, bot_id: str, life: int) -> Subscription | None:
        found = self.subscriptions.get(bot_id)
        return found if found and found.life == life else None


@dataclass(frozen=True)
class Holding:
    """An account, as one bot is subscribed to it."""

    account_id: str
    account: Account
    subscription: Subscription

    @property
    def live(self) -> bool:
        return self.account.connected and self.subscription.active


class Ledger(Memory[AccountState]):
    stream = accounts.ACCOUNTS
    initial = AccountState()

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        # Every id that was ever used. The states say which still count.
        self._account_ids: set[str] = set()
        self._by_bot: defaultdict[str, set[str]] = defaultdict(set)

    def evolve(self, state: AccountState, recorded: Recorded[Event]) -> AccountState:
        match event := recorded.event:
            case accounts.AccountSaved():
                self._account_ids.add(event.account_id)
                return replace(state, account=event.account)
            case accounts.SubscriptionSaved():
                self._by_bot[event.bot_id].add(event.account_id)
                more = {**state.subscriptions, event.bot_id: event.subscription}
                return replace(state, subscriptions=more)
            case accounts.SubscriptionDeleted():
                rest = {bot: s for bot, s in state.subscriptions.items() if bot != event.bot_id}
                return replace(state, subscriptions=rest)
        return AccountState()

    async def accounts(self) -> list[tuple[str, Account]]:
        await self.catch_up()
        states = ((each, self._state(each)) for each in sorted(self._account_ids))
        return [(account_id, state.account) for account_id, state in states if state.account]

    async def holdings(self, bot_id: str, life: int) -> list[Holding]:
        await self.catch_up()
        states = ((each, self._state(each)) for each in sorted(self._by_bot.get(bot_id, ())))
        return [
            Holding(account_id, state.account, subscription)
            for account_id, state in states
            if state.account and (subscription := state.subscription(bot_id, life))
        ]

    def _state(self, account_id: str) -> AccountState:
        return self.known(account_subject(account_id))[0]
