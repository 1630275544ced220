"""The keys that instances share, and the defaults for new ones."""

from pydantic import BaseModel

from ....core.log.sealing import masked
from ....events.instances import REGISTRY, SERVICES, GlobalKey, Resources, key_purpose
from ....rules.instances import instances as rules
from ...access import ADMIN
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...plane import Plane
from .context import InstancesContext
from .shapes import Keys, SomeQuantity, SomeSize

routes = Routes("Instances", INSTANCES)


class GlobalSettings(BaseModel):
    """A key is masked, or empty if there is none."""

    anthropic_api_key: str
    openai_api_key: str
    brave_api_key: str
    default_cpu_request: str
    default_cpu_limit: str
    default_memory_request: str
    default_memory_limit: str
    default_storage_clawdbot: str
    default_storage_homebrew: str
    default_storage_clawd: str
    default_storage_chrome: str


class SettingsChanges(Keys):
    """What is left out, null or masked stays as it is. An empty key removes it."""

    default_cpu_request: SomeQuantity = None
    default_cpu_limit: SomeQuantity = None
    default_memory_request: SomeQuantity = None
    default_memory_limit: SomeQuantity = None
    default_storage_clawdbot: SomeSize = None
    default_storage_homebrew: SomeSize = None
    default_storage_clawd: SomeSize = None
    default_storage_chrome: SomeSize = None


@routes("GET", "/api/v1/settings", access=ADMIN)
async def get_settings(plane: Plane) -> GlobalSettings:
    """Show the global settings."""
    state = await plane[InstancesContext].registry.current()
    keys = {f"{s}_api_key": state.keys[s].masked if s in state.keys else "" for s in SERVICES}
    return GlobalSettings(**keys, **{f"default_{name}": value for name, value in state.defaults})


@routes("PUT", "/api/v1/settings", access=ADMIN)
async def put_settings(plane: Plane, body: SettingsChanges) -> GlobalSettings:
    """Change some settings. Instances that use a changed key restart with the new one."""
    registry = plane[InstancesContext].registry
    held = {service: key.sealed for service, key in (await registry.current()).keys.items()}

    def stored(service: str, key: str) -> GlobalKey:
        sealed = plane.sealer.reseal(held.get(service), key, key_purpose(service))
        return GlobalKey(sealed=sealed, masked=masked(key))

    keys = {s: stored(s, key) if key else None for s, key in body.keys_given().items()}
    given = {name: getattr(body, f"default_{name}") for name in Resources.model_fields}
    defaults = {name: value for name, value in given.items() if value}
    await plane.record(registry, REGISTRY, lambda s: rules.change_settings(s, keys, defaults))
    return await get_settings(plane)
