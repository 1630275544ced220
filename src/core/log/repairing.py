"""What is done to a damaged stream so that it can be used again."""

import asyncio
import secrets
import time
from dataclasses import replace
from datetime import datetime

from ..errors import LogUnavailable
from . import gates, scanning, snapshots
from .connection import NO_SUCH_STREAM, Connection, Json, unless
from .copies import CLOSED, COPIES, is_being_rewritten, refill
from .declaring import declare
from .events import Stream
from .log import BEGUN_ANEW, ORIGIN, Log
from .ranges import Ranges
from .snapshots import call

_STALLED_SECONDS = 60
_POLL_SECONDS = 0.05


async def begin_anew(log: Log, stream: Stream, at: datetime) -> None:
    """Give it a new origin, so that every position in it is void, and every mark before `at`."""
    config = await _config(log.connection, stream.name)
    origin = {ORIGIN: f"repaired {secrets.token_hex(8)}", BEGUN_ANEW: at.isoformat()}
    config["metadata"] = config.get("metadata", {}) | origin
    await call(log.connection, f"STREAM.UPDATE.{stream.name}", **config)


async def rewind_reactors(log: Log, stream: Stream, through: int) -> None:
    """Or they would pass over the new events that take the sequences of a lost tail."""
    for durable in await snapshots.durables(log.connection, stream.name):
        name = durable.config["durable_name"]
        await call(log.connection, f"CONSUMER.DELETE.{stream.name}.{name}")
        rewound = replace(durable, done_through=min(durable.done_through, through))
        await snapshots.resume(log.connection, stream.name, rewound)


async def rewrite(log: Log, stream: Stream) -> None:
    """Rid it of unreadable messages. The rest keep their sequences and times, and it its origin.

    NATS can neither delete nor push out such a message, and after a crash it cuts the message's
    file off there. So the stream is mirrored to a copy and back, and takes no writes meanwhile.
    Of samples, only each subject's latest is kept. If this is cut short, call it again.
    """
    connection, name = log.connection, stream.name
    durables = await snapshots.durables(connection, name)
    if "mirror" not in await _config(connection, name):
        await _copy(log, stream)
        if not is_being_rewritten(await _config(connection, name)):
            raise LogUnavailable(f"another process has rewritten the {stream.domain} stream")
        await call(connection, f"STREAM.DELETE.{name}")
        await refill(connection, stream)
    config = await _config(connection, name)
    copy = await call(connection, f"STREAM.INFO.{config.pop('mirror')['name']}")
    await _filled(connection, name, copy["state"]["messages"], copy["state"]["last_seq"])
    await call(connection, f"STREAM.UPDATE.{name}", **config | {"subjects": list(stream.subjects)})
    await declare(connection, stream, None)
    await _delete_copies(connection, name)
    end = (await log.head(stream)).seq
    for durable in durables:
        await snapshots.resume(
            connection, name, replace(durable, done_through=min(durable.done_through, end))
        )


async def _copy(log: Log, stream: Stream) -> None:
    """Close the stream, and make a whole copy under a name of this attempt's own."""
    connection, name, attempt = log.connection, stream.name, secrets.token_hex(4)
    await _delete_copies(connection, name)
    head, config = await log.head(stream), await _config(connection, name)
    config |= gates.UNGATED if stream.gated else {}
    origin = {ORIGIN: head.origin, BEGUN_ANEW: head.begun_anew_at.isoformat()}
    copy = f"{name}_COPY_{attempt}"
    copied: Json = config | {
        "name": copy,
        "subjects": [],
        "allow_atomic": False,
        "max_msgs_per_subject": 1 if stream.samples_per_subject else -1,
        "metadata": config.get("metadata", {}) | origin,
    }
    await call(connection, f"STREAM.CREATE.{copy}", **copied, mirror={"name": name})
    for closing in (False, True):  # most is copied while the stream still takes writes
        if closing:
            await call(
                connection, f"STREAM.UPDATE.{name}", **config | {"subjects": [CLOSED + name]}
            )
        head = await log.head(stream)
        readable = Ranges([(1, head.seq)]) - await scanning.absent(log, stream, head)
        count = 0 if stream.samples_per_subject else readable.count
        await _filled(connection, copy, count, readable.last if readable else 0)
    whole = {"subjects": [f"{COPIES}{name}.{attempt}"]}
    await call(connection, f"STREAM.UPDATE.{copy}", **copied | whole)


async def _filled(connection: Connection, mirror: str, messages: int, last: int) -> None:
    reached, deadline = -1, 0.0
    while True:
        state = (await call(connection, f"STREAM.INFO.{mirror}"))["state"]
        if state["messages"] >= messages and (state["last_seq"] >= last or not last):
            return
        if state["last_seq"] > reached:
            reached, deadline = state["last_seq"], time.monotonic() + _STALLED_SECONDS
        elif time.monotonic() > deadline:
            raise LogUnavailable(f"NATS has stopped filling {mirror}: is its disk full?")
        await asyncio.sleep(_POLL_SECONDS)


async def _delete_copies(connection: Connection, name: str) -> None:
    for each in (await call(connection, "STREAM.NAMES"))["streams"] or ():
        if each.startswith(f"{name}_COPY_"):
            await unless(NO_SUCH_STREAM, call(connection, f"STREAM.DELETE.{each}"))


async def _config(connection: Connection, name: str) -> Json:
    config: Json = (await call(connection, f"STREAM.INFO.{name}"))["config"]
    return config
