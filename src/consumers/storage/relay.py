"""Takes the reports that agents publish while the stream's gate is closed, and stores what it may.

It answers as JetStream would, so an agent needs to know nothing of it.
"""

import asyncio
import json
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from typing import NamedTuple

from ...core.errors import Invalid, LogUnavailable, NoRoom, OverRate, TooLarge, Unavailable
from ...core.log.connection import Connection, Json
from ...core.log.log import Log
from ...events.jobs import JOBS, MAX_REPORT_BYTES, Report

Storing = Callable[[str, str, int], AbstractAsyncContextManager[None]]
"""From a sender, its name and a size to permission to store that. It may raise `NotStored`."""

_SENDER = "reports over NATS"
_MAX_WAITING = 10_000
_MAX_WAITING_OF_ONE = 2000
_FINISH_SECONDS = 1
_NOT_STORED = 10077  # JetStream's code for a message that its stream refused


class _Published(NamedTuple):
    report: Report | Json
    """Or the answer to what is no report."""
    size: int
    reply: str


class _Inbox:
    """What waits to be stored. A flood overflows its own agent's part, and is dropped there."""

    def __init__(self) -> None:
        self.queue: asyncio.Queue[_Published] = asyncio.Queue(_MAX_WAITING)
        self._waiting: Counter[str] = Counter()

    def receive(self, subject: bytes, reply: bytes, _: bytes, body: bytes) -> None:
        if self.queue.full():
            return
        published = _Published(_read(subject, body), len(body), reply.decode(errors="ignore"))
        if self._waiting[agent := _agent_of(published)] < _MAX_WAITING_OF_ONE:
            self._waiting[agent] += 1
            self.queue.put_nowait(published)

    async def next(self) -> _Published:
        published = await self.queue.get()
        self._waiting[agent := _agent_of(published)] -= 1
        if not self._waiting[agent]:
            del self._waiting[agent]
        return published


class Relay:
    def __init__(self, log: Log, storing: Storing) -> None:
        self.offender = ""
        """The role that was last refused for its rate, if one is known."""
        self._log = log
        self._storing = storing
        self._excess_at = -math.inf

    def note_excess(self, offender: str) -> None:
        self.offender, self._excess_at = offender, time.monotonic()

    def calm_for(self) -> float:
        """Seconds since reports last came faster than they may."""
        return time.monotonic() - self._excess_at

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Callable[[], None]]:
        """Yields a function that raises if the relay has failed."""

        def check() -> None:
            if working.done():
                working.result()
            if connection.client.is_closed:
                raise LogUnavailable("the relay's connection to NATS was lost")

        # It has a connection of its own, because NATS hangs up on a reader that a flood outruns.
        ours, inbox = self._log.connection, _Inbox()
        connection = await Connection.open([ours.url], ours.security)
        working = asyncio.create_task(self._work(connection, inbox))
        try:
            async with AsyncExitStack() as listening:
                for subject in JOBS.gated:
                    listen = connection.inbox(inbox.receive, lambda: None, subject)
                    await listening.enter_async_context(listen)
                yield check
            with suppress(TimeoutError):
                await asyncio.wait_for(inbox.queue.join(), _FINISH_SECONDS)
        finally:
            working.cancel()
            await connection.close()

    async def _work(self, connection: Connection, inbox: _Inbox) -> None:
        """One at a time, which keeps each agent's reports in order."""
        while True:
            report, size, reply = await inbox.next()
            answer = await self._store(report, size) if isinstance(report, Report) else report
            if reply:
                with suppress(LogUnavailable):
                    body = json.dumps({"stream": JOBS.name} | answer).encode()
                    await connection.publish(reply, body)
            inbox.queue.task_done()
            if inbox.queue.qsize() % 100 == 0:  # refusing awaits nothing
                await asyncio.sleep(0)

    async def _store(self, report: Report, size_as_sent: int) -> Json:
        body = report.encode()
        try:
            async with self._storing(_SENDER, report.agent, max(size_as_sent, len(body))):
                return {"seq": await self._log.publish(report.subject, body)}
        except OverRate as refusal:
            self.note_excess(report.agent)
            return _error(429, f"{refusal}. Retry after {math.ceil(refusal.retry_after)} s")
        except NoRoom as refusal:
            return _error(507, str(refusal))
        except Unavailable as outage:
            return _error(503, str(outage))


def _read(subject: bytes, body: bytes) -> Report | Json:
    try:
        if len(body) > MAX_REPORT_BYTES:
            raise TooLarge(MAX_REPORT_BYTES)
        report = JOBS.decode(subject.decode(errors="surrogateescape"), body)
    except Invalid as invalid:
        return _error(400, str(invalid))
    assert isinstance(report, Report)
    return report


def _agent_of(published: _Published) -> str:
    return published.report.agent if isinstance(published.report, Report) else ""


def _error(status: int, description: str) -> Json:
    error = {"code": status, "err_code": _NOT_STORED, "description": description}
    return {"seq": 0, "error": error}
