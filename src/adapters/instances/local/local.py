"""The orchestrator that needs no cluster."""

import asyncio
import sys
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import structlog

from ....core.errors import Failed
from ..orchestrator import DesiredState, Observed
from .home import Home, homes_in
from .instance import Instance
from .orphans import kill_orphans

logger = structlog.get_logger()

_SAMPLE_BOT = (sys.executable, "-I", str(Path(__file__).with_name("sample_bot.py")))


class Local:
    """Only one may use a folder at a time: it ends whatever it finds running from there."""

    def __init__(self, folder: Path, command: Sequence[str] | None) -> None:
        self._folder = folder.absolute()
        self._command = tuple(command or _SAMPLE_BOT)
        self._instances: dict[int, Instance] = {}
        self._removed: set[int] = set()
        self._watchers: list[Callable[[str], None]] = []
        self._preparing = asyncio.Lock()
        self._prepared = False
        self._closed = False

    async def apply(self, desired: DesiredState) -> None:
        await self._prepare()
        with _failing(f"Cannot write the files of {desired.name}"):
            await self._instance(desired.id, desired.name).apply(desired)
        self._removed.discard(desired.id)

    async def let_finish(self, desired: DesiredState, started_by: datetime) -> bool:
        await self._prepare()
        return self._instance(desired.id, desired.name).let_finish(desired, started_by)

    async def remove(self, id: int, name: str) -> bool:
        await self._prepare()
        with _failing(f"Cannot delete the folder of {name}"):
            if not await self._instance(id, name).remove():
                return False
        self._instances.pop(id, None)
        self._removed.add(id)
        return True

    async def observe(self, desired: DesiredState) -> Observed:
        await self._prepare()
        with _failing(f"Cannot read the folder of {desired.name}"):
            return self._instance(desired.id, desired.name).observe(desired)

    async def watch(self, changed: Callable[[str], None]) -> None:
        self._watchers.append(changed)
        try:
            await self._prepare()
            for instance in list(self._instances.values()):
                changed(instance.home.name)
            await asyncio.Event().wait()
        finally:
            self._watchers.remove(changed)

    async def logs(self, id: int, name: str, tail: int, follow: bool) -> AsyncGenerator[str]:
        await self._prepare()
        with _failing(f"Cannot read the log of {name}"):
            return self._instance(id, name).log.lines(tail, follow and id not in self._removed)

    async def ping(self) -> None:
        await self._prepare()

    async def close(self) -> None:
        self._closed = True
        await asyncio.gather(*(instance.close() for instance in self._instances.values()))

    def _instance(self, id: int, name: str) -> Instance:
        if id not in self._instances:
            home = Home(self._folder, id, name)
            self._instances[id] = Instance(home, self._command, lambda: self._announce(name))
        return self._instances[id]

    def _announce(self, name: str) -> None:
        for changed in list(self._watchers):
            changed(name)

    async def _prepare(self) -> None:
        async with self._preparing:
            if not self._prepared and not self._closed:
                with _failing("Cannot use the folder for instances"):
                    await asyncio.to_thread(self._clear_away)
                self._prepared = True
        if self._closed:
            raise Failed("SHUTTING_DOWN", "botplane is shutting down")

    def _clear_away(self) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        homes = homes_in(self._folder)
        try:
            kill_orphans(homes)
        except OSError as error:  # it holds up its own instance, which tries again, and no other
            logger.warning("an earlier instance is still running", error=str(error))
        for home in homes:
            home.delete_config()


@contextmanager
def _failing(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Failed("FOLDER_UNUSABLE", f"{what}: {error.strerror or error}") from error
