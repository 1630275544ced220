"""Rules for users and sessions. Passwords arrive here hashed and sealed."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from ..core.errors import Conflict, NotFound
from ..core.log.events import Event
from ..events import access
from ..events.access import Role
from ..projections.access.state import User, Users

FIRST_USER = "admin"
MIN_PASSWORD = 8
SESSION_LIFE = timedelta(days=7)


class PasswordMoved(Conflict):
    def __init__(self) -> None:
        super().__init__("The password was changed just now")


def find(users: Users, user_id: int) -> User:
    if user_id not in users.by_id:
        raise NotFound("User not found")
    return users.by_id[user_id]


def add(users: Users, username: str, role: Role, password: str) -> list[Event]:
    if users.named(username):
        raise Conflict("A user with that name already exists")
    user_id = users.last_id + 1
    return [access.UserAdded(user_id=user_id, username=username, role=role, password=password)]


def add_first(users: Users, password: str) -> list[Event]:
    return [] if users.last_id else add(users, FIRST_USER, "admin", password)


def remove(users: Users, user_id: int) -> list[Event]:
    _keep_an_admin(users, find(users, user_id))
    return [access.UserRemoved(user_id=user_id)]


def change_role(users: Users, user_id: int, role: Role) -> list[Event]:
    if (user := find(users, user_id)).role == role:
        return []
    _keep_an_admin(users, user)
    return [access.RoleChanged(user_id=user_id, role=role)]


def _keep_an_admin(users: Users, leaving: User) -> None:
    if [user for user in users.by_id.values() if user.role == "admin"] == [leaving]:
        raise Conflict("This is the last admin")


def assign(users: Users, user_id: int, instance_ids: Iterable[int]) -> list[Event]:
    if find(users, user_id).instance_ids == (wanted := set(instance_ids)):
        return []
    return [access.InstancesAssigned(user_id=user_id, instance_ids=sorted(wanted))]


def reset_password(users: Users, user_id: int, password: str) -> list[Event]:
    user = find(users, user_id)
    return [access.PasswordChanged(user_id=user.id, password=password, kept_session=None)]


def change_password(users: Users, proven: User, password: str, session: str) -> list[Event]:
    _still(users, proven)
    return [access.PasswordChanged(user_id=proven.id, password=password, kept_session=session)]


def log_in(users: Users, proven: User, session: str, now: datetime) -> list[Event]:
    _still(users, proven)
    return [access.LoggedIn(user_id=proven.id, session=session, expires_at=now + SESSION_LIFE)]


def _still(users: Users, proven: User) -> None:
    """Checking a password takes time, in which an admin may have reset it."""
    if find(users, proven.id).password != proven.password:
        raise PasswordMoved


def log_out(users: Users, user_id: int, session: str) -> list[Event]:
    user = users.by_id.get(user_id)
    ended = access.LoggedOut(user_id=user_id, session=session)
    return [ended] if user and session in user.sessions else []
