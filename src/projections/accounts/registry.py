"""Accounts and subscriptions, kept in memory so that a change applies to the next request."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from ...core.log.events import Event, Recorded
from ...core.log.log import Log
from ...core.projecting.memory import Memory
from ...events import accounts
from ...events.accounts import Account, account_subject
from .state import AccountState, SubscribedAccount


class AccountRegistry(Memory[AccountState]):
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

    async def subscribed(self, bot_id: str, life: int) -> list[SubscribedAccount]:
        await self.catch_up()
        states = ((each, self._state(each)) for each in sorted(self._by_bot.get(bot_id, ())))
        return [
            SubscribedAccount(account_id, state.account, subscription)
            for account_id, state in states
            if state.account and (subscription := state.subscription(bot_id, life))
        ]

    def ticker_ids(self, life_of: Callable[[str], int]) -> set[str]:
        """Of every subscription, active or not, whose bot has not been deleted since."""
        return {
            ticker.id
            for account_id in self._account_ids
            for bot_id, subscription in self._state(account_id).subscriptions.items()
            if subscription.life >= life_of(bot_id)
            for ticker in subscription.tickers.values()
        }

    def _state(self, account_id: str) -> AccountState:
        return self.known(account_subject(account_id))[0]
