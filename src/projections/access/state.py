"""What rules need to know about users and their sessions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from ...core.log.sealing import digest
from ...events.access import Role


@dataclass(frozen=True)
class User:
    id: int
    username: str
    role: Role
    password: str = field(repr=False)
    instance_ids: frozenset[int] = frozenset()
    sessions: Mapping[str, datetime] = field(default_factory=dict, repr=False)
    """When each expires, by its token's digest, oldest first."""


@dataclass(frozen=True)
class Users:
    by_id: Mapping[int, User] = field(default_factory=dict)
    last_id: int = 0

    def named(self, username: str) -> User | None:
        wanted = username.casefold()
        return next((u for u in self.by_id.values() if u.username.casefold() == wanted), None)

    def in_session(self, token: str, now: datetime) -> User | None:
        """A token starts with its user's id."""
        prefix = token.partition(".")[0][:20]
        user = self.by_id.get(int(prefix)) if prefix.isascii() and prefix.isdigit() else None
        return user if user and user.sessions.get(digest(token), now) > now else None
