"""What rules need to know about one broker account."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ...events.accounts import Account, Subscription


@dataclass(frozen=True)
class AccountState:
    account: Account | None = None
    subscriptions: Mapping[str, Subscription] = field(default_factory=dict)

    def subscription(self, bot_id: str, life: int) -> Subscription | None:
        found = self.subscriptions.get(bot_id)
        return found if found and found.life == life else None


@dataclass(frozen=True)
class SubscribedAccount:
    """An account, as one bot is subscribed to it."""

    account_id: str
    account: Account
    subscription: Subscription

    @property
    def live(self) -> bool:
        return self.account.connected and self.subscription.active
