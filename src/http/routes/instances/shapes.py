"""Instances as clients send and get them."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field

from ....core.log.inputs import WITHOUT_CONTROLS, Instant
from ....core.log.sealing import is_mask
from ....core.quantities import Quantity, Size
from ....events.instances import SERVICES, InstanceCreated, Resources, Status
from ....projections.instances.state import Instance
from ...fields import KeyOrEmpty, filled

_BLANK_IS_NONE = BeforeValidator(lambda value: None if value == "" else value)  # as forms send it

SomeQuantity = Annotated[Quantity | None, _BLANK_IS_NONE]
SomeSize = Annotated[Size | None, _BLANK_IS_NONE]


class Keys(BaseModel):
    anthropic_api_key: KeyOrEmpty | None = None
    openai_api_key: KeyOrEmpty | None = None
    brave_api_key: KeyOrEmpty | None = None

    def keys_given(self) -> dict[str, str]:
        """By service. A mask that was sent back is no key."""
        given = {service: getattr(self, f"{service}_api_key") for service in SERVICES}
        return {
            service: key for service, key in given.items() if key is not None and not is_mask(key)
        }


class NewInstance(Keys):
    display_name: Annotated[str, Field(max_length=256), WITHOUT_CONTROLS, AfterValidator(filled)]
    cpu_request: SomeQuantity = None
    cpu_limit: SomeQuantity = None
    memory_request: SomeQuantity = None
    memory_limit: SomeQuantity = None
    storage_clawdbot: SomeSize = None
    storage_homebrew: SomeSize = None
    storage_clawd: SomeSize = None
    storage_chrome: SomeSize = None


class _Identified(BaseModel):
    id: int
    name: str
    display_name: str
    nodeport_chrome: int
    nodeport_terminal: int
    status: Status


class _Reachable(BaseModel):
    vnc_chrome_url: str | None
    vnc_terminal_url: str | None


class CreatedInstance(_Reachable, _Identified):
    pass


class InstanceSummary(Resources, _Identified):
    has_anthropic_override: bool
    has_openai_override: bool
    has_brave_override: bool
    created_at: Instant
    updated_at: Instant


class InstanceDetail(_Reachable, InstanceSummary):
    pass


def as_created(spec: InstanceCreated, vnc_host: str | None) -> dict[str, Any]:
    def url(port: int) -> str | None:
        return vnc_host and f"http://{vnc_host}:{port}/vnc.html?autoconnect=true"

    return {
        **dict(spec),
        **dict(spec.resources),
        **{f"has_{service}_override": service in spec.overrides for service in SERVICES},
        "id": spec.instance_id,
        "name": spec.bot_id,
        "status": "creating",
        "vnc_chrome_url": url(spec.nodeport_chrome),
        "vnc_terminal_url": url(spec.nodeport_terminal),
    }


def described(instance: Instance, vnc_host: str | None) -> dict[str, Any]:
    """More than any one answer has: each picks its own fields."""
    times = {"created_at": instance.created_at, "updated_at": instance.updated_at}
    return as_created(instance.spec, vnc_host) | times | {"status": instance.status}
