"""Whether each target took what it was last sent, by whichever process."""

from ...core.log.log import Log
from ...core.log.shared import SharedValues, shared_subject


class TargetHealth:
    """A target goes by the digest of its URL, so one that is corrected starts afresh."""

    def __init__(self, log: Log) -> None:
        self._shared = SharedValues(log)

    async def note(self, digest: str, *, taking: bool) -> None:
        await self._shared.put(shared_subject("target", digest), taking)

    async def is_taking(self, digest: str) -> bool:
        return await self._shared.get(shared_subject("target", digest)) is not False
