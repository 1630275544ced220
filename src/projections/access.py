"""Users and sessions, kept in memory so that a change applies to the next request."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from ..events import access
from ..events.access import USERS, Role
from ..events.base import Recorded
from ..events.sealing import digest
from .memory import Memory

MAX_SESSIONS = 100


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


class Directory(Memory[Users]):
    stream = access.ACCESS
    initial = Users()

    def evolve(self, state: Users, recorded: Recorded[access.UserEvent]) -> Users:
        event, users = recorded.event, dict(state.by_id)
        if isinstance(event, access.UserAdded):
            users[event.user_id] = User(event.user_id, event.username, event.role, event.password)
        elif (user := users.get(event.user_id)) and isinstance(event, access.UserRemoved):
            del users[user.id]
        elif user:
            users[user.id] = _changed(user, event)
        return Users(users, max(state.last_id, event.user_id))

    async def users(self) -> Users:
        return (await self.load(USERS))[0]


def _changed(user: User, event: access.UserEvent) -> User:
    sessions = user.sessions.items()
    match event:
        case access.RoleChanged():
            return replace(user, role=event.role)
        case access.InstancesAssigned():
            return replace(user, instance_ids=frozenset(event.instance_ids))
        case access.PasswordChanged():
            kept = {session: end for session, end in sessions if session == event.kept_session}
            return replace(user, password=event.password, sessions=kept)
        case access.LoggedIn():
            newest = [*sessions, (event.session, event.expires_at)][-MAX_SESSIONS:]
            return replace(user, sessions=dict(newest))
        case access.LoggedOut():
            return replace(user, sessions={s: end for s, end in sessions if s != event.session})
    return user
