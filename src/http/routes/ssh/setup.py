"""Where an instance is reached, with which key, and who may ask."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, Field, field_validator

from ....adapters.ssh import keys
from ....core.log.inputs import NO_BOOLEAN, WITHOUT_CONTROLS
from ....events.ssh import AllowedIpsSet, Target
from ....projections.ssh.repository import SshRepository
from ....rules import ssh
from ...access import ADMIN, ASSIGNED
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...errors import HttpError
from ...fields import Number, filled, one_word
from ...plane import Plane
from ..instances.instances import INSTANCE, MISSING, find

routes = Routes("SSH", INSTANCES)

Word = Annotated[str, Field(max_length=253), AfterValidator(one_word), AfterValidator(filled)]


class NewTarget(BaseModel):
    host: Annotated[Word, AfterValidator(lambda host: filled(host.strip("[]")))]
    port: Annotated[int, Field(ge=1, le=65535), NO_BOOLEAN] | None = None
    username: Word | None = None
    authorized_keys_path: (
        Annotated[str, Field(min_length=1, max_length=1024), WITHOUT_CONTROLS] | None
    ) = None
    forget_host_key: bool = Field(False, description="Accept the next host key that is seen")


class SshTarget(BaseModel):
    host: str
    port: int
    username: str
    authorized_keys_path: str
    public_key: str


@routes("PUT", INSTANCE + "/ssh-target", access=ADMIN, also=MISSING)
async def set_ssh_target(plane: Plane, instance_id: Number, body: NewTarget) -> SshTarget:
    """Say which host an instance is reached on. Install the answer's `public_key` there."""
    instance = await find(plane, instance_id)
    given = body.model_dump(exclude_none=True)
    key, target = await plane[SshRepository].key_of(instance), Target(**given)
    await plane[SshRepository].change(
        instance, lambda s: ssh.set_target(s, instance, target, body.forget_host_key)
    )
    return SshTarget(**dict(target), public_key=key.public)


@routes("DELETE", INSTANCE + "/ssh-target", access=ADMIN, status=204, also=MISSING)
async def clear_ssh_target(plane: Plane, instance_id: Number) -> None:
    """Go back to the instance's pod, if it has one."""
    instance = await find(plane, instance_id)
    await plane[SshRepository].change(
        instance, lambda setup: ssh.set_target(setup, instance, None, False)
    )


class Fingerprint(BaseModel):
    fingerprint: str
    algorithm: str
    verified: bool


@routes(
    "GET",
    INSTANCE + "/ssh-fingerprint",
    access=ASSIGNED,
    also=MISSING | {500: "The stored key is damaged"},
)
async def get_ssh_fingerprint(plane: Plane, instance_id: Number) -> Fingerprint:
    """Show the fingerprint of the instance's key, and whether it agrees with what is stored."""
    key = await plane[SshRepository].key_of(await find(plane, instance_id))
    try:
        fingerprint = keys.fingerprint(key.public)
    except (ValueError, IndexError):
        raise HttpError(500, "Failed to parse the public key") from None
    verified = keys.is_intact(key, instance_id, plane.sealer)
    return Fingerprint(fingerprint=fingerprint, algorithm=key.public.split()[0], verified=verified)


class NewAllowedIps(BaseModel):
    allowed_ips: str = Field(max_length=10_000, description="With commas. Empty allows everyone")

    @field_validator("allowed_ips")
    @classmethod
    def _addresses(cls, text: str) -> str:
        if not ssh.networks(text) and text.strip():
            raise ValueError("must hold an address or a range, or else be empty")
        return text


class AllowedIps(BaseModel):
    instance_id: int
    allowed_ips: str
    normalized_list: str


@routes("GET", INSTANCE + "/ssh-allowed-ips", access=ADMIN, also=MISSING)
async def get_allowed_ips(plane: Plane, instance_id: Number) -> AllowedIps:
    """Show which callers may test, reconnect and rotate."""
    text = (await plane[SshRepository].setups.of((await find(plane, instance_id)).id)).allowed_ips
    normal = ",".join(map(str, ssh.networks(text)))
    return AllowedIps(instance_id=instance_id, allowed_ips=text, normalized_list=normal)


@routes("PUT", INSTANCE + "/ssh-allowed-ips", access=ADMIN, also=MISSING)
async def set_allowed_ips(plane: Plane, instance_id: Number, body: NewAllowedIps) -> AllowedIps:
    """Set which callers may test, reconnect and rotate."""
    instance = await find(plane, instance_id)
    event = AllowedIpsSet(**instance.about, allowed_ips=body.allowed_ips)
    await plane[SshRepository].change(
        instance, lambda s: [] if s.allowed_ips == body.allowed_ips else [event]
    )
    return await get_allowed_ips(plane, instance_id)
