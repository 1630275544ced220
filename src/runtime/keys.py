"""Makes sure that the sealing key is the one that the log's secrets were sealed with."""

from ..events.access import ACCESS, PASSWORD_PURPOSE, USERS, UserAdded
from ..events.log import Log
from ..events.sealing import CannotUnseal, Sealer
from .errors import CannotRun


class WrongKey(CannotRun):
    def __init__(self) -> None:
        super().__init__(
            "BOTPLANE_SECRET_KEY is not the key that this log's secrets were sealed with"
        )


async def require_fit(log: Log, sealer: Sealer) -> None:
    """By the first admin's password, which every start seals before anything else."""
    message = await log.next_on(ACCESS, USERS, after=0)
    if message and isinstance(first := ACCESS.read(message).event, UserAdded):
        try:
            sealer.unseal(first.password, PASSWORD_PURPOSE)
        except CannotUnseal:
            raise WrongKey from None
