"""`botplane restore`: a file into an empty log, which is of no use until all of it is there.

Meanwhile a marker stream holds the log's subjects, and refuses every message. JetStream gives a
subject to one stream only, so no bot can write and no botplane can start. That makes whatever is
found beside the marker safe to delete, and deleting the marker is the commit.
"""

import secrets
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path

from ...core.errors import LogUnavailable
from ...core.log import gates, snapshots
from ...core.log.connection import Connection
from ...core.log.declaring import RESTORING, UPGRADED
from ...core.log.log import BEGUN_ANEW, ORIGIN, Log
from .. import keys
from ..domains import STREAMS
from ..errors import CannotRun
from ..settings import Settings
from . import archive, locations
from .archive import Archive, Manifest
from .display import Display, Step, count

_WHO_IS_RESTORING = "botplane.restoring.who"
_WITHOUT_SECRETS_FILE = (
    f", with the same {keys.VARIABLE}. Passwords are as they were, whatever `botplane credentials` "
    "shows. Tokens are not in a backup: set the old ones, or give their holders new ones"
)


async def restore(path: Path, settings: Settings, display: Display) -> str:
    """Returns what to tell the operator."""
    replicas = settings.stream_replicas or 1
    checking = display.step("checksum")
    with archive.reading(path, checking.reach) as backup:
        checking.finish("good")
        manifest = backup.manifest
        _check_streams(manifest)
        keys.require_key_of_backup(manifest.witness, settings)
        async with locations.target(settings) as location:
            try:
                async with _alone(location):
                    await _check_target(location, manifest)
                    await _mark(location.connection, replicas)
                    await location.sync()
                    messages = await _fill(location.connection, backup, replicas, display)
                    await location.sync()
                    await _open(location.connection)
                    await location.sync()
            except LogUnavailable as error:
                raise CannotRun(
                    f"The restore did not finish: {error.reason}. Put that right, and run it again"
                ) from None
    same_key = _WITHOUT_SECRETS_FILE if settings.secret_key else ""
    return (
        f"Restored {count(messages, 'message')} as of "
        f"{manifest.taken_at:%Y-%m-%d %H:%M:%S} UTC to {location.name}, "
        f"with {count(replicas, 'replica')}\nYou can start botplane now{same_key}."
    )


def _check_streams(manifest: Manifest) -> None:
    known = {stream.name for stream in STREAMS}
    for stream in manifest.streams:
        if stream.name not in known:
            raise CannotRun(f"This release does not know {stream.name}: upgrade botplane")


def _alone(location: locations.LogLocation) -> AbstractAsyncContextManager[None]:
    """Or we would take the work of a restore that is under way for a failed one's."""
    busy = CannotRun(f"Another restore to {location.name} is under way")
    return location.connection.alone(_WHO_IS_RESTORING, busy)


async def _check_target(location: locations.LogLocation, manifest: Manifest) -> None:
    if snapshots.version(location.connection) < manifest.nats_version:
        major, minor = manifest.nats_version
        raise CannotRun(f"This backup needs NATS {major}.{minor} or newer, which made it")
    if await snapshots.info(location.connection, RESTORING):
        return
    for stream in STREAMS:
        found = await snapshots.info(location.connection, stream.name)
        if found and found["state"]["last_seq"]:
            raise CannotRun(
                f"The log in {location.name} is not empty: {stream.name} has held messages. "
                "Restore into a new data folder, or a NATS account that botplane has not used"
            )


async def _mark(connection: Connection, replicas: int) -> None:
    present = (await snapshots.call(connection, "STREAM.NAMES"))["streams"] or []
    for stream in STREAMS:
        if stream.name in present:
            await snapshots.call(connection, f"STREAM.DELETE.{stream.name}")
    if RESTORING not in present:
        await snapshots.call(
            connection,
            f"STREAM.CREATE.{RESTORING}",
            name=RESTORING,
            description="A restore has not finished. If none is under way, run it again",
            subjects=[subject for stream in STREAMS for subject in stream.subjects],
            num_replicas=replicas,
            max_bytes=1,
            discard="new",
        )


async def _fill(connection: Connection, backup: Archive, replicas: int, display: Display) -> int:
    loaded: dict[str, int] = {}
    now = (await snapshots.call(connection, f"STREAM.INFO.{RESTORING}"))["ts"]
    origin = {ORIGIN: f"restored {secrets.token_hex(8)}", BEGUN_ANEW: now}
    for number, stream in enumerate(backup.manifest.streams):
        step = display.step(stream.name, backup.sizes[number])
        kept = {k: v for k, v in stream.config.get("metadata", {}).items() if k == UPGRADED}
        config = stream.config | {
            "subjects": [f"botplane.restoring.{stream.name}"],
            "num_replicas": replicas,
            "placement": None,
            "metadata": kept | origin,
        }
        if stream.name in (each.name for each in STREAMS if each.gated):
            config |= gates.UNGATED
        chunks = _counted(backup.chunks(number), step)
        state = await snapshots.load(connection, config, stream.state, chunks)
        if state["last_seq"] < stream.state["last_seq"]:
            raise LogUnavailable(f"{stream.name} ends before its snapshot does")
        loaded[stream.name] = state["messages"]
        step.finish(count(state["messages"], "message"))
    for name in sorted(
        {stream.name for stream in STREAMS} - loaded.keys()
    ):  # newer than the backup
        await snapshots.call(
            connection,
            f"STREAM.CREATE.{name}",
            name=name,
            subjects=[f"botplane.restoring.{name}"],
            num_replicas=replicas,
            discard="new",
            metadata=origin,
        )

    if replicas > 1:
        step = display.step("replicas")
        for name, messages in loaded.items():
            if messages:
                await snapshots.await_replicas(connection, name, messages, replicas)
        step.finish("each holds everything")
    for stream in backup.manifest.streams:
        for durable in stream.durables:
            await snapshots.resume(connection, stream.name, durable)
    return sum(loaded.values())


def _counted(chunks: Iterator[bytes], step: Step) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk
        step.advance(len(chunk))


async def _open(connection: Connection) -> None:
    await snapshots.call(connection, f"STREAM.DELETE.{RESTORING}")
    # Connecting gives the streams their subjects back. Failing that, botplane's start does.
    log = Log([connection.url], STREAMS, security=connection.security)
    with suppress(LogUnavailable):
        await log.connect()
    await log.close()
