"""What an instance's own key may do. A key's scopes never change, so it is given another key."""

from pydantic import BaseModel, ConfigDict

from ....events.fleet import KeyScope, bot_subject, new_key
from ....events.instances import REGISTRY, bot_key_purpose
from ....projections.fleet.registry import BotRegistry
from ....rules.instances import keys as rules
from ...access import ADMIN
from ...dialects import PLAIN
from ...endpoint import Routes
from ...fields import Number, Scopes
from ...plane import Plane
from .context import InstancesContext
from .instances import INSTANCE, MISSING, find

routes = Routes("Instances", PLAIN)


class NewScopes(BaseModel):
    model_config = ConfigDict(extra="forbid")

    scopes: Scopes


class InstanceKey(BaseModel):
    key_id: str
    scopes: tuple[KeyScope, ...]
    """Empty if the key has been revoked."""


@routes("GET", INSTANCE + "/scopes", access=ADMIN, also=MISSING)
async def get_instance_scopes(plane: Plane, instance_id: Number) -> InstanceKey:
    """Show the scopes of the key that an instance runs with."""
    instance = await find(plane, instance_id)
    bot, _ = await plane[BotRegistry].load(bot_subject(instance.name))
    return InstanceKey(key_id=instance.spec.bot_key_id, scopes=rules.scopes_of(bot, instance))


@routes(
    "PUT",
    INSTANCE + "/scopes",
    access=ADMIN,
    also=MISSING | {409: "It is being deleted, or its bot has too many keys"},
)
async def put_instance_scopes(plane: Plane, instance_id: Number, body: NewScopes) -> InstanceKey:
    """Give an instance a new key with these scopes, unless it has them. If it runs, it restarts."""
    bots, registry = plane[BotRegistry], plane[InstancesContext].registry
    instance, (key_id, key) = await find(plane, instance_id), new_key()
    subject = bot_subject(instance.name)
    issued = await plane.record(
        bots, subject, lambda bot: rules.issue(bot, instance, key_id, key, body.scopes)
    )
    if issued.events:
        sealed = plane.sealer.seal(key, bot_key_purpose(instance.name))
        await plane.record(
            registry, REGISTRY, lambda state: rules.replace(state, instance_id, key_id, sealed)
        )
    changed = await find(plane, instance_id)
    await plane.record(bots, subject, lambda bot: rules.revoke_wider(bot, changed))
    return await get_instance_scopes(plane, instance_id)
