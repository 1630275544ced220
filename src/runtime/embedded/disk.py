"""The embedded NATS on a disk that has run out, though botplane keeps a reserve.

After a failed write NATS answers no more writes to that stream. Started with no storage to spare,
it refuses them with a reason and serves reads, and needs one more start once there is free space.
"""

import asyncio
import re
import shutil
from pathlib import Path

_WRITE_FAILED = re.compile("no space left on device|disk quota exceeded")
_WORTH_A_START = 2**20
_BEYOND_ANY_DISK = 2**50
_LOOK_SECONDS = 1


class DiskMonitor:
    """For one run of the server."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._full = not self._has_space()
        self._write_failed = asyncio.Event()

    @property
    def limit(self) -> int:
        """For JetStream. Its own is three quarters of the space, and would stop commands too."""
        return 1 if self._full else _BEYOND_ANY_DISK

    def hear(self, line: str) -> None:
        if _WRITE_FAILED.search(line):
            self._write_failed.set()

    async def reason_to_restart(self) -> str:
        if not self._full:
            await self._write_failed.wait()
            return "the disk under the log is full"
        while not self._has_space():
            await asyncio.sleep(_LOOK_SECONDS)
        return "the disk under the log has free space again"

    def _has_space(self) -> bool:
        return shutil.disk_usage(self._folder).free >= _WORTH_A_START
