"""`botplane backup`: every stream as of one moment, while writers carry on."""

import asyncio
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path

from ...core.errors import LogUnavailable
from ...core.log import snapshots
from ...core.log.connection import Connection
from ...core.log.copies import is_being_rewritten
from ...core.log.declaring import RESTORING
from ...core.log.marks import shared_marks
from ...core.log.removing import no_removals
from ...core.log.snapshots import Snapshot
from ...events.access import ACCESS
from ...events.incidents import INCIDENTS
from ...events.instances import INSTANCES
from .. import keys
from ..domains import STREAMS
from ..errors import CannotRun
from ..settings import Settings
from . import archive, locations
from .archive import Manifest, SavedStream, Writer
from .display import Display, Step, count

_TRIES_FOR_STILL_INSTANCES = 5


async def save(path: Path, settings: Settings, display: Display, *, replace: bool) -> str:
    """Returns what to tell the operator."""
    with archive.writing(path, replace=replace) as writer:
        async with locations.source(settings) as location:
            try:
                damaged = ", ".join((await shared_marks(location.connection)).damaged)
                warning = f"The log is damaged ({damaged}): run `botplane check`" if damaged else ""
                if warning and path.exists():
                    raise CannotRun(f"{warning}. {path} may be better, and was not replaced")
                async with no_removals(location.connection):
                    manifest = await _write(location, writer, display)
            except* LogUnavailable as errors:
                error = errors.exceptions[0]
                raise CannotRun(f"No backup was made. {error}") from None
            except* OSError as errors:
                raise errors.exceptions[0] from None
    lines = (
        f"Saved {count(manifest.messages, 'message')} from {location.name} to {path}",
        "To restore it you need the sealing key, BOTPLANE_SECRET_KEY, which it does not hold.",
        warning,
    )
    return "\n".join(filter(None, lines))


async def _write(location: locations.LogLocation, writer: Writer, display: Display) -> Manifest:
    connection = location.connection
    if await snapshots.info(connection, RESTORING):
        raise CannotRun(f"The log in {location.name} is not whole: a restore has not finished")
    names = [stream.name for stream in STREAMS if await snapshots.info(connection, stream.name)]
    if not names:
        raise CannotRun(f"There is no log in {location.name}")
    sample = await keys.sealed_sample(connection) if ACCESS.name in names else None
    # Before the streams, so that whatever a reactor has done by now has its outcome in them.
    durables = {name: await snapshots.durables(connection, name) for name in names}

    async with AsyncExitStack() as stack:
        taken = await _cut(connection, names, stack)
        if any(is_being_rewritten(snapshot.config) for snapshot in taken.values()):
            raise LogUnavailable("a repair has not finished")
        manifest = Manifest(
            taken_at=datetime.now(UTC),
            nats_version=snapshots.version(connection),
            witness=sample,
            streams=[
                SavedStream(config=snapshot.config, state=snapshot.state, durables=durables[name])
                for name, snapshot in taken.items()
            ],
        )
        writer.begin(manifest)
        async with asyncio.TaskGroup() as copies:
            for number, (name, snapshot) in enumerate(taken.items()):
                copies.create_task(_copy(snapshot, number, writer, display.step(name)))
    return manifest


async def _cut(
    connection: Connection, names: list[str], stack: AsyncExitStack
) -> dict[str, Snapshot]:
    """Fix where every stream ends before reading any, so that they are moments apart at most.

    Instances go first, because the reconciler finishes whatever follows from them. Other streams
    name an instance by an id that would be given again, so if they change meanwhile we start over.
    Incidents go last, so that no trouble is saved without the alert that was sent about it.
    """
    in_order = sorted(names, key=lambda name: (name != INSTANCES.name, name == INCIDENTS.name))
    for _ in range(_TRIES_FOR_STILL_INSTANCES):
        await stack.aclose()
        taken = {
            name: await stack.enter_async_context(snapshots.take(connection, name))
            for name in in_order
        }
        now = await snapshots.info(connection, INSTANCES.name)
        if not now or now["state"]["last_seq"] == taken[INSTANCES.name].state["last_seq"]:
            break
    return taken


async def _copy(snapshot: Snapshot, number: int, writer: Writer, step: Step) -> None:
    async for chunk in snapshot.chunks:
        writer.add(number, chunk)
        step.advance(len(chunk))
    step.finish(count(snapshot.state["messages"], "message"))
