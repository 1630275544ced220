"""A report can go unless it is the one that counts for its job or order."""

import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from ...core.errors import Invalid
from ...core.log.events import Event, Message
from ...core.log.selection import Selection, Stored
from ...events.jobs import JOBS, JobReport, Report, ReportsPruned
from ...projections.jobs.state import Times, times_after

_PLAIN = re.compile(r"[\w%~.-]{1,2000}", re.ASCII)  # bots choose subjects, even ones with a `*`


@dataclass(slots=True)
class _Counting:
    times: Times
    stored: Stored | None
    """None if it is not old."""


class ReplacedReports(Selection):
    """It remembers each job, so a stream with very many is read in `parts`."""

    stream = JOBS

    def __init__(self, part: int = 0, parts: int = 1) -> None:
        self._part, self._parts = part, parts
        self._position = 0
        self._counting: dict[tuple[str, str], _Counting] = {}
        self._old = 0
        self._recalled: dict[str, tuple[int, float]] = {}
        self._pruned_jobs: set[str] = set()
        self._noted = 0

    def recall(self, record: Event) -> None:
        if isinstance(record, ReportsPruned):
            for job_id, created_at in record.created_at.items():
                if self._in_part(job_id):
                    known = record.through, created_at
                    self._recalled[job_id] = max(known, self._recalled.get(job_id, known))

    def consider(self, message: Message, *, old: bool) -> Iterator[Stored]:
        self._position = message.seq
        if not self._in_part(message.subject.split(".", 2)[-1]):
            return
        stored = Stored.of(message) if old else None
        try:
            recorded = JOBS.read(message)
        except Invalid:
            yield from filter(None, [stored])
            return
        report = recorded.event
        assert isinstance(report, Report)
        held = self._counting.get(key := (report.type_name, report.id))
        if not (held or old):
            return
        if times := times_after(held.times if held else None, report, message.seq, message.time):
            self._counting[key] = _Counting(times, stored)
            replaced = held.stored if held else None
            self._old += bool(stored) - bool(replaced)
        else:
            replaced = stored
        if replaced:
            if isinstance(report, JobReport) and report.id not in self._pruned_jobs:
                self._pruned_jobs.add(report.id)
                self._noted += len(report.id.encode()) + 25
            yield replaced

    def _in_part(self, name: str) -> bool:
        """An id may be spelled in its subject with or without escapes."""
        if self._parts == 1:
            return True
        while name != (name := unquote(name)):
            pass
        return zlib.crc32(name.encode(errors="replace")) % self._parts == self._part

    @property
    def undecided(self) -> bool:
        return bool(self._old)

    def kept(self) -> Iterable[Stored]:
        return (counting.stored for counting in self._counting.values() if counting.stored)

    def scope(self, subject: str) -> str | None:
        return subject if _PLAIN.fullmatch(subject) else None

    @property
    def noted(self) -> int:
        return self._noted

    def record(self, **fields: Any) -> ReportsPruned:
        created_at = {}
        for job_id in sorted(self._pruned_jobs):
            times = self._counting["job", job_id].times
            through, recalled = self._recalled.get(job_id, (0, 0))
            created_at[job_id] = recalled if times.created_seq <= through else times.created_at
        self._pruned_jobs, self._noted = set(), 0
        return ReportsPruned(**fields, through=self._position, created_at=created_at)
