"""What a state, a report or a signal must pass before it is stored."""

from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from ipaddress import IPv6Address

from prometheus_client import CollectorRegistry, Counter
from starlette.requests import HTTPConnection

from ..core.errors import NoRoom, NotStored, OverRate
from ..core.reserve import Reserve
from .plane import Plane
from .quotas import ByteQuota

STORAGE_REFUSALS = {429: "The sender has stored too much", 507: "The disk is nearly full"}

_MESSAGE_OVERHEAD = 200  # a subject, headers, and NATS's own record
_OVER_RATE = "Storage rate exceeded: BOTPLANE_STORAGE_BYTES_PER_DAY allows a bot or agent no more"


class Admission:
    def __init__(self, reserve: Reserve, quota: ByteQuota, registry: CollectorRegistry) -> None:
        self.reserve = reserve
        self.quota = quota
        refusals = Counter(
            "botplane_storage_refusals",
            "States, reports and signals that were refused",
            ["reason"],
            registry=registry,
        )
        self.refusals = {NoRoom: refusals.labels("full"), OverRate: refusals.labels("rate")}

    def storing(self, sender: str, name: str, size: int) -> AbstractAsyncContextManager[None]:
        """Raises `NoRoom` or `OverRate`. If the block fails, the sender has spent nothing.

        `sender` is what the client cannot choose, and `name` what it calls itself, if anything.
        """
        return _Write(self, sender, name, size + _MESSAGE_OVERHEAD)


@dataclass(slots=True)
class _Write:
    admission: Admission
    sender: str
    name: str
    size: int

    async def __aenter__(self) -> None:
        reserve, quota = self.admission.reserve, self.admission.quota
        try:
            await reserve.admit(self.size)
            try:
                if wait := await quota.spend(self.sender, self.name, self.size):
                    raise OverRate(_OVER_RATE, wait)
            except BaseException:
                reserve.release(self.size)
                raise
        except NotStored as refusal:
            self.admission.refusals[type(refusal)].inc()
            raise

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.admission.reserve.release(self.size)
        if error:
            self.admission.quota.refund(self.sender, self.name, self.size)


def machine_of(plane: Plane, request: HTTPConnection) -> str:
    """Its address, as a number. With IPv6, one machine may use any address of its /64."""
    address = plane.auth.address(request)
    if isinstance(address, IPv6Address):
        return f"{int(address) >> 64}/64"
    return str(int(address or 0))
