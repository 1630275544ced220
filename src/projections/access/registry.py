"""Users and sessions, kept in memory so that a change applies to the next request."""

from dataclasses import replace

from ...core.log.events import Recorded
from ...core.projecting.memory import Memory
from ...events import access
from ...events.access import USERS
from .state import User, Users

MAX_SESSIONS = 100


class UserRegistry(Memory[Users]):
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

    async def current(self) -> Users:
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
