"""Following one kind of object, to name the instances that something has happened to."""

import asyncio
import json
import time
from collections.abc import Callable

from .api import Api, Broken
from .failures import Refused
from .labels import NAME, OURS, Manifest, label

WATCH_SECONDS = 60
"""The server is asked to end each watch after this long, so a longer silence is a dead line."""
GRACE_SECONDS = 10.0
PAUSE_SECONDS = 1.0
"""The least time from one watch to the next."""
MAX_EVENT_BYTES = 16 * 1024 * 1024


class Watcher:
    def __init__(self, api: Api, kind: str) -> None:
        self._api = api
        self._kind = kind
        self._owners: dict[str, str | None] = {}
        """The instance of each object. It outlasts a failed run, for what vanishes meanwhile."""

    async def run(self, changed: Callable[[str], None]) -> None:
        version = None
        while True:
            began = time.monotonic()
            try:
                version = await self._follow(version or await self._list(changed), changed)
            except Broken:
                version = None
            except Refused as refusal:
                if refusal.status != 410:
                    raise
                version = None
            await asyncio.sleep(began + PAUSE_SECONDS - time.monotonic())

    async def _list(self, changed: Callable[[str], None]) -> str:
        items, version = await self._api.find(self._kind, OURS)
        before = self._owners
        self._owners = {item["metadata"]["name"]: label(item, NAME) for item in items}
        for name in filter(None, {*before.values(), *self._owners.values()}):
            changed(name)
        return version

    async def _follow(self, version: str, changed: Callable[[str], None]) -> str:
        """The version to go on from."""
        async with self._api.stream(
            self._kind,
            "",
            longest=MAX_EVENT_BYTES,
            patience=WATCH_SECONDS + GRACE_SECONDS,
            watch="true",
            labelSelector=OURS,
            resourceVersion=version,
            allowWatchBookmarks="true",
            timeoutSeconds=WATCH_SECONDS,
        ) as lines:
            async for line in lines:
                try:
                    event = json.loads(line)
                except ValueError:
                    raise Broken from None
                type, live = event["type"], event["object"]
                if type == "ERROR":
                    raise Refused(f"watch {self._kind}s", self._kind, live.get("code", 500), live)
                version = live["metadata"]["resourceVersion"]
                if type != "BOOKMARK":
                    self._note(live, type == "DELETED", changed)
        return version

    def _note(self, live: Manifest, gone: bool, changed: Callable[[str], None]) -> None:
        key, owner = live["metadata"]["name"], label(live, NAME)
        before = self._owners.pop(key, None)
        if not gone:
            self._owners[key] = owner
        for name in filter(None, {before, owner}):
            changed(name)
