"""`botplane backup`: every stream as of one moment, while writers carry on."""

import asyncio
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path

from ...events import snapshots
from ...events.catalog import STREAMS
from ...events.connection import Connection
from ...events.declaring import RESTORING
from ...events.errors import LogUnavailable
from ...events.incidents import INCIDENTS
from ...events.instances import INSTANCES
from ...events.snapshots import Snapshot
from ..errors import CannotRun
from ..settings import Settings
from . import archive, key, places
from .archive import Manifest, SavedStream, Writer
from .display import Display, Step, count

_TRIES_FOR_STILL_INSTANCES = 5


async def save(path: Path, settings: Settings, display: Display, *, replace: bool) -> str:
    """Returns what to tell the operator."""
    with archive.writing(path, replace=replace) as writer:
        async with places.source(settings) as place:
            try:
                manifest = await _write(place, writer, display)
            except* LogUnavailable as errors:
                error = errors.exceptions[0]
                raise CannotRun(f"No backup was made. {error}") from None
            except* OSError as errors:
                raise errors.exceptions[0] from None
    return (
        f"Saved {count(manifest.messages, 'message')} from {place.name} to {path}\n"
        "To restore it you need the sealing key, BOTPLANE_SECRET_KEY, which it does not hold."
    )


async def _write(place: places.Place, writer: Writer, display: Display) -> Manifest:
    connection = place.connection
    if await snapshots.info(connection, RESTORING):
        raise CannotRun(f"The log in {place.name} is not whole: a restore has not finished")
    names = [stream.name for stream in STREAMS if await snapshots.info(connection, stream.name)]
    if not names:
        raise CannotRun(f"There is no log in {place.name}")
    witness = await key.witness(connection)
    # Before the streams, so that whatever a reactor has done by now has its outcome in them.
    durables = {name: await snapshots.durables(connection, name) for name in names}

    async with AsyncExitStack() as stack:
        taken = await _cut(connection, names, stack)
        manifest = Manifest(
            taken_at=datetime.now(UTC),
            nats_version=snapshots.version(connection),
            witness=witness,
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
