"""The space on the disk under the embedded servers."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...core.reserve import Space

_MIB = 2**20
_SMALL_DISK = 4 * 2**30


@dataclass(frozen=True)
class Folders:
    """Those of the servers that are embedded."""

    log: Path | None = None
    postgres: Path | None = None


@dataclass(frozen=True)
class WalPlan:
    """The size of Postgres's write-ahead log. By default it grows to 1 GB, whatever the disk."""

    segment: int
    largest: int

    @classmethod
    def of(cls, postgres: Path) -> "WalPlan":
        total = shutil.disk_usage(postgres).total
        segment = max(_wal_files(postgres), default=0) or (1 if total < _SMALL_DISK else 16) * _MIB
        return cls(segment, max(2 * segment, min(total // 40, 2**30) // segment * segment))


class Disk:
    name = "The disk"

    def __init__(self, folders: Folders) -> None:
        assert folders.log
        self._log, postgres = str(folders.log), folders.postgres
        shared = postgres and postgres.stat().st_dev == folders.log.stat().st_dev
        self._postgres = postgres if shared else None
        self._wal = WalPlan.of(self._postgres) if self._postgres else None
        self._wal_to_come = 0
        self.copies = 3 if shared else 1  # the log, a table, and a journal or the WAL

    def space(self) -> Space | None:
        """What the write-ahead log may still take does not count as free."""
        try:
            found = os.statvfs(self._log)
        except OSError:  # then NATS fails too, and says why
            return None
        free = found.f_bavail * found.f_frsize
        return Space(max(0, free - self._wal_to_come), found.f_blocks * found.f_frsize)

    async def refresh(self) -> None:
        if self._postgres and self._wal:
            largest = self._wal.largest + self._wal.segment
            self._wal_to_come = max(0, largest - sum(_wal_files(self._postgres)))


def _wal_files(postgres: Path) -> list[int]:
    """Their sizes."""
    sizes = []
    for path in postgres.glob("pg_wal/" + "[0-9A-F]" * 24):
        with suppress(FileNotFoundError):
            sizes.append(path.stat().st_size)
    return sizes
