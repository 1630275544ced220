"""Users, their roles, and the instances that they are assigned to."""

from typing import Annotated

from pydantic import AfterValidator, AliasChoices, BaseModel, Field

from ....core.errors import Invalid
from ....core.log.inputs import AS_LOWER, WITHOUT_CONTROLS
from ....events.access import USERS, Role
from ....projections.access.registry import UserRegistry
from ....rules import access as rules
from ...access import ADMIN
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...fields import Number, filled
from ...logins import Logins
from ...plane import Plane
from ..instances.context import InstancesContext
from .sessions import Done, Identity, NewPassword

routes = Routes("Users", INSTANCES)

USER = "/api/v1/users/{user_id}"
MISSING = {404: "No such user"}
LAST_ADMIN = MISSING | {409: "This is the last admin"}

AnyRole = Annotated[Role, AS_LOWER]


@routes("GET", "/api/v1/users", access=ADMIN)
async def list_users(plane: Plane) -> list[Identity]:
    """List the users, by id."""
    return [Identity.of(user) for user in (await plane[UserRegistry].current()).by_id.values()]


class NewUser(BaseModel):
    username: Annotated[str, Field(max_length=64), WITHOUT_CONTROLS, AfterValidator(filled)]
    password: NewPassword
    role: AnyRole | None = Field(None, description="By default `user`")


@routes("POST", "/api/v1/users", access=ADMIN, status=201, also={409: "The name is taken"})
async def add_user(plane: Plane, body: NewUser) -> Identity:
    """Add a user. Names are unique whatever their letter case."""
    name, role = body.username.strip(), body.role or "user"
    password = await plane[Logins].passwords.protect(body.password)
    outcome = await plane.record(
        plane[UserRegistry], USERS, lambda users: rules.add(users, name, role, password)
    )
    return Identity(id=outcome.before.last_id + 1, username=name, role=role)


@routes("DELETE", USER, access=ADMIN, status=204, also=LAST_ADMIN)
async def remove_user(plane: Plane, user_id: Number) -> None:
    """Remove a user. Their sessions and open streams end at once."""
    await plane.record(plane[UserRegistry], USERS, lambda users: rules.remove(users, user_id))


class RoleChange(BaseModel):
    role: AnyRole


@routes("PUT", USER + "/role", access=ADMIN, also=LAST_ADMIN)
async def change_role(plane: Plane, user_id: Number, body: RoleChange) -> Identity:
    """Make a user an admin, or an admin a user."""
    outcome = await plane.record(
        plane[UserRegistry], USERS, lambda users: rules.change_role(users, user_id, body.role)
    )
    return Identity(id=user_id, username=outcome.before.by_id[user_id].username, role=body.role)


class Assignments(BaseModel):
    instance_ids: list[Number] = Field(max_length=10_000)


@routes("GET", USER + "/instances", access=ADMIN, also=MISSING)
async def get_assignments(plane: Plane, user_id: Number) -> Assignments:
    """List the instances that a user may work with."""
    user = rules.find(await plane[UserRegistry].current(), user_id)
    return Assignments(instance_ids=sorted(user.instance_ids & await _instance_ids(plane)))


@routes("PUT", USER + "/instances", access=ADMIN, also=MISSING)
async def assign_instances(plane: Plane, user_id: Number, body: Assignments) -> Assignments:
    """Set all the instances that a user may work with."""
    rules.find(await plane[UserRegistry].current(), user_id)
    if unknown := set(body.instance_ids) - await _instance_ids(plane):
        raise Invalid.field("instance_ids", f"there is no instance {min(unknown)}")
    await plane.record(
        plane[UserRegistry],
        USERS,
        lambda users: rules.assign(users, user_id, body.instance_ids),
    )
    return Assignments(instance_ids=sorted(set(body.instance_ids)))


class Reset(BaseModel):
    password: NewPassword = Field(validation_alias=AliasChoices("password", "new_password"))


@routes("POST", USER + "/reset-password", access=ADMIN, also=MISSING)
async def reset_password(plane: Plane, user_id: Number, body: Reset) -> Done:
    """Give a user a new password. All their sessions end."""
    password = await plane[Logins].passwords.protect(body.password)
    await plane.record(
        plane[UserRegistry],
        USERS,
        lambda users: rules.reset_password(users, user_id, password),
    )
    return Done()


async def _instance_ids(plane: Plane) -> set[int]:
    state = await plane[InstancesContext].registry.current()
    return {instance.id for instance in state.by_id.values() if not instance.leaving}
