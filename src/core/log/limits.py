"""What an outside NATS lets a client learn about its space: not its disk, but its limits."""

from ..reserve import Space
from .connection import Connection, Json, NatsRefused
from .log import Log
from .shared import SHARED

_PROBE = "BOTPLANE_PROBE"
_BEYOND_ANY_DISK = 2**50
_PRECISION = 2**16


class NatsLimits:
    """The lower of the account's limit and the server's."""

    name = "JetStream's storage"
    copies = 1

    def __init__(self, log: Log) -> None:
        self._log = log
        self._space: Space | None = None
        self._asked = ""
        self._of_server: int | None = None

    def space(self) -> Space | None:
        return self._space

    async def refresh(self) -> None:
        connection = self._log.connection
        account = await connection.api("INFO")
        if self._asked != connection.id:  # a server that restarts works its limit out anew
            unreserved = await _unreserved(connection)
            reserved = account["reserved_storage"]
            if reserved == (await connection.api("INFO"))["reserved_storage"]:
                self._of_server = None if unreserved is None else unreserved + reserved
                self._asked = connection.id
        spaces = [_of_account(tier) for tier in account.get("tiers", {"": account}).values()]
        if self._of_server is not None:
            spaces.append(Space(self._of_server - account["storage"], self._of_server))
        self._space = min(filter(None, spaces), key=lambda s: s.free - s.reserve, default=None)


def _of_account(tier: Json) -> Space | None:
    limit = tier["limits"]["max_storage"]
    return Space(limit - tier["storage"], limit) if limit > 0 and tier["streams"] else None


async def _unreserved(connection: Connection) -> int | None:
    """The largest stream that the server would grant. It tells clients its limit in no other way.

    A cluster does not tell even so.
    """
    fits, too_large = 0, _BEYOND_ANY_DISK
    if await _would_grant(connection, too_large):
        return None
    while too_large - fits > _PRECISION:
        if await _would_grant(connection, size := (fits + too_large) // 2):
            fits = size
        else:
            too_large = size
    return fits


async def _would_grant(connection: Connection, size: int) -> bool:
    """Its subjects are taken, so the stream is refused: for that, or first for its size."""
    try:
        await connection.api(
            f"STREAM.CREATE.{_PROBE}", name=_PROBE, subjects=SHARED.subjects, max_bytes=size
        )
    except NatsRefused as refusal:
        return not refusal.for_lack_of_space
    await connection.api(f"STREAM.DELETE.{_PROBE}")
    return True
