"""Users and their sessions. All on one subject, so that the log keeps names and ids unique."""

from typing import Literal

from ..core.log.events import Event, own_stream
from ..core.log.inputs import Instant
from ..core.log.sealing import Digest, Sealed

USERS = "botplane.access.users"

Role = Literal["admin", "user"]

PASSWORD_PURPOSE = "a user's password hash"


class UserEvent(Event):
    user_id: int


class UserAdded(UserEvent, name="user.added"):
    """A person was given a login."""

    username: str
    role: Role
    password: Sealed


class UserRemoved(UserEvent, name="user.removed"):
    """The login is gone, with its sessions."""


class RoleChanged(UserEvent, name="user.role_changed"):
    """An admin changed what the user may do."""

    role: Role


class PasswordChanged(UserEvent, name="user.password_changed"):
    """Every session has ended, but the one in which the user made the change."""

    password: Sealed
    kept_session: Digest | None


class InstancesAssigned(UserEvent, name="user.instances_assigned"):
    """These are all the instances that the user may work with."""

    instance_ids: list[int]


class LoggedIn(UserEvent, name="user.logged_in"):
    """A session began."""

    session: Digest
    expires_at: Instant


class LoggedOut(UserEvent, name="user.logged_out"):
    """The user ended a session."""

    session: Digest


ACCESS = own_stream(
    "access",
    "Users, their roles, assignments and sessions",
    [UserAdded, UserRemoved, RoleChanged, PasswordChanged, InstancesAssigned, LoggedIn, LoggedOut],
    closes_if_damaged=True,
)
