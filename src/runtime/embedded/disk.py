"""When a NATS server that has run out of disk should be started again.

After a failed write NATS answers no more writes to that stream. Started on a full disk, it refuses
them with a reason and serves reads. But it keeps the limit that it worked out at its start, so it
needs one more start once there is free space.
"""

import asyncio
import re
import shutil
from contextlib import suppress
from pathlib import Path

_WRITE_FAILED = re.compile("no space left on device|disk quota exceeded")
_AT_LIMIT = "resource limits exceeded"
_SHARE = 0.75  # NATS's limit, of the space that is free or its own
_WORTH_A_START = 2**20
_LOOK_SECONDS = 1


class DiskMonitor:
    """For one run of the server."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        _, self._limit = self._measure()
        self._short = asyncio.Event()
        self._write_failed = False

    def hear(self, line: str) -> None:
        self._write_failed |= bool(_WRITE_FAILED.search(line))
        if self._write_failed or _AT_LIMIT in line:
            self._short.set()

    async def reason_to_restart(self) -> str:
        await self._short.wait()
        while True:
            used, next_limit = await asyncio.to_thread(self._measure)
            if used < self._limit and self._write_failed:
                return "the disk under the log is full"
            if used >= self._limit and next_limit > used + _WORTH_A_START:
                return "the disk under the log has free space again"
            await asyncio.sleep(_LOOK_SECONDS)

    def _measure(self) -> tuple[int, float]:
        """The bytes in the store, and the limit that a server started now would have."""
        used = 0
        for path in (self._folder / "jetstream").rglob("*.blk"):
            with suppress(OSError):
                used += path.stat().st_size
        return used, _SHARE * (used + shutil.disk_usage(self._folder).free)
