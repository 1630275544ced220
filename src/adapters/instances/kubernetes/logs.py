"""An instance's log, across restarts and lost connections, with no line given twice."""

import asyncio
import re
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime
from typing import Any

from ....core.errors import Failed
from .api import Api, Broken
from .failures import Refused, reported
from .labels import Manifest, selector, terminating
from .manifests import CONTAINER
from .status import container_status, finished

MAX_LINE_BYTES = 16 * 1024
MAX_READERS = 200
POLL_SECONDS = 0.5
QUIET_SECONDS = 120.0
"""A followed log that has been silent for so long is opened anew, in case the line is dead."""
READ_SECONDS = 10.0

_STAMP = re.compile(rb"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d) ?")
_STAMP_BYTES = 40


class Logs:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._readers = 0

    async def open(self, id: int, name: str, tail: int, follow: bool) -> AsyncGenerator[str]:
        lines = self._read(_Reader(self._api, selector(id, name), tail), follow)
        await anext(lines)  # a generator cleans up when closed only if it has been started
        return lines

    async def _read(self, reader: "_Reader", follow: bool) -> AsyncGenerator[str]:
        """An empty string once the log is open, and then its lines."""
        if self._readers >= MAX_READERS:
            raise Failed("too_many_logs", f"{MAX_READERS} logs are being read already")
        self._readers += 1
        try:
            with reported():
                await reader.connect(follow)
                yield ""
                while True:
                    try:
                        while (line := await reader.line()) is not None:
                            yield line
                    except Broken:
                        if not follow:
                            raise Failed("kubernetes_unreachable", "The log broke off") from None
                    if not follow:
                        return
                    await reader.disconnect()
                    await asyncio.sleep(POLL_SECONDS)
                    await reader.connect(follow)
        finally:
            self._readers -= 1
            await reader.disconnect()


class _Place:
    """How far a pod's log has been read. The server resumes only from a whole second."""

    def __init__(self) -> None:
        self.latest: tuple[datetime, int] | None = None
        self._given = 0
        """Lines that have the latest time."""
        self._to_skip = 0

    def resume(self) -> dict[str, Any]:
        self._to_skip = self._given
        return {"sinceTime": f"{self.latest[0]:%Y-%m-%dT%H:%M:%SZ}"} if self.latest else {}

    def is_new(self, time: tuple[datetime, int]) -> bool:
        if self.latest is None or time > self.latest:
            self.latest, self._given, self._to_skip = time, 1, 0
        elif self._to_skip:
            self._to_skip -= time == self.latest
            return False
        else:
            self._given += time == self.latest
        return True


class _Reader:
    def __init__(self, api: Api, selector: str, tail: int) -> None:
        self._api = api
        self._selector = selector
        self._tail: int | None = tail
        """For the first look only: whatever begins later is given from its start."""
        self._uid = ""
        self._place = _Place()
        self._ended_run: int | None = None
        """Which of the pod's containers is being read, if it has ended."""
        self._drained_run: int | None = None
        self._stack = AsyncExitStack()
        self._lines: AsyncIterator[bytes] | None = None

    async def connect(self, follow: bool) -> None:
        """It stays unconnected if there is nothing to read."""
        tail, self._tail = self._tail, None
        pods, _ = await self._api.find("Pod", self._selector)
        if not (pod := max(pods, key=_rank, default=None)):
            return
        if pod["metadata"]["uid"] != self._uid:
            self._uid, self._place, self._drained_run = pod["metadata"]["uid"], _Place(), None
        status = container_status(pod)
        state = status.get("state", {})
        self._ended_run = None if "running" in state else status.get("restartCount", 0)
        began = "running" in state or "terminated" in state or status.get("lastState")
        if not began or (self._ended_run is not None and self._ended_run == self._drained_run):
            return
        name = pod["metadata"]["name"]
        if tail == 0 and follow:  # the last line is read only to learn the place
            await self._request(name, False, tailLines=1)
            with suppress(Broken):
                while await self.line() is not None:
                    pass
            await self.disconnect()
            tail = None
        start = self._place.resume() if tail is None else {"tailLines": tail}
        await self._request(name, follow, **start)

    async def line(self) -> str | None:
        if self._lines is None:
            return None
        async for line in self._lines:
            if stamp := _STAMP.match(line):  # or else it is the kubelet's remark, not the bot's
                second, fraction, zone = (part.decode() for part in stamp.groups(b""))
                time = datetime.fromisoformat(second + zone).astimezone(UTC)
                if self._place.is_new((time, int(fraction.ljust(9, "0")))):
                    return _text(line[stamp.end() :])
        self._drained_run = self._ended_run
        return None

    async def disconnect(self) -> None:
        self._lines = None
        await self._stack.aclose()

    async def _request(self, pod: str, follow: bool, **start: Any) -> None:
        stream = self._api.stream(
            "Pod",
            f"{pod}/log",
            longest=MAX_LINE_BYTES + _STAMP_BYTES,
            patience=QUIET_SECONDS if follow else READ_SECONDS,
            container=CONTAINER,
            timestamps="true",
            follow=str(follow).lower(),
            **start,
        )
        try:
            self._lines = await self._stack.enter_async_context(stream)
        except Refused as refusal:
            between_containers = refusal.status == 400 and "container" in refusal.message
            if refusal.status != 404 and not between_containers:
                raise


def _rank(pod: Manifest) -> tuple[bool, bool, str]:
    return not finished(pod), not terminating(pod), pod["metadata"]["creationTimestamp"]


def _text(line: bytes) -> str:
    valid = line.removesuffix(b"\r").decode(errors="replace").encode()
    return valid[:MAX_LINE_BYTES].decode(errors="ignore")
