"""Creates our streams in JetStream, or corrects what we depend on in those that are there."""

from typing import Any

from ..errors import LogUnavailable
from . import gates
from .connection import NO_SUCH_STREAM, Connection, NatsRefused, NoAnswer, unless
from .copies import is_being_rewritten, refill
from .events import Stream

RESTORING = "BOTPLANE_RESTORING"
"""A stream that exists from the start of a restore until all of it has succeeded."""

UPGRADED = "botplane.upgraded"
"""In a stream's metadata: when a release that looks for failing bots and unheeded commands met it.

What was stored before then raises none of those incidents.
"""
LONG_AGO = "1970-01-01T00:00:00Z"

SETTLE_SECONDS = 0.25
_SUBJECTS_TAKEN = 10065
FORMING = (10005, 10008)  # too few peers, no leader
_UNSETTLED = (*FORMING, 10058, 10118)  # just created, offline


def is_unsettled(error: BaseException) -> bool:
    return error.code in _UNSETTLED if isinstance(error, NatsRefused) else type(error) is NoAnswer


async def declare_if_settled(connection: Connection, stream: Stream, replicas: int | None) -> bool:
    try:
        await declare(connection, stream, replicas)
    except LogUnavailable as error:
        if is_unsettled(error):
            return False
        raise
    return True


async def declare(connection: Connection, stream: Stream, replicas: int | None) -> None:
    try:
        await _configure(connection, stream, replicas)
    except NatsRefused as refusal:
        if refusal.code == _SUBJECTS_TAKEN:
            holders = await connection.api("STREAM.NAMES", subject=stream.subjects[0])
            if RESTORING in (holders["streams"] or ()):
                raise LogUnavailable(
                    "a restore has not finished: wait for it, or run `botplane restore` again"
                ) from None
        raise


async def _configure(connection: Connection, stream: Stream, replicas: int | None) -> None:
    """The rest of a stream's configuration is its operator's."""
    needed: dict[str, Any] = {
        "subjects": list(stream.subjects),
        "max_msgs_per_subject": stream.samples_per_subject or -1,
        "max_age": stream.keeps_seconds * 10**9,
    }
    if replicas:
        needed["num_replicas"] = replicas
    if stream.written_by_bots:
        # The least allowed. Within it, one bot's Nats-Msg-Id would cancel another's equal one.
        needed["duplicate_window"] = 100 * 10**6
    else:
        needed["allow_atomic"] = True
    found = await unless(NO_SUCH_STREAM, connection.api(f"STREAM.INFO.{stream.name}"))
    if stream.gated:
        closed = found is not None and gates.is_closed(stream, found["config"])
        needed |= gates.routing(stream, closed=closed)
    if found:
        if is_being_rewritten(found["config"]):
            return
        needed["metadata"] = {UPGRADED: found["ts"]} | found["config"].get("metadata", {})
        if (config := found["config"] | needed) != found["config"]:
            await connection.api(f"STREAM.UPDATE.{stream.name}", **config)
    elif not await refill(connection, stream):
        config = {"name": stream.name, "description": stream.description, "storage": "file"}
        needed["metadata"] = {UPGRADED: LONG_AGO}
        # When full, refuse new messages: the default is to drop the oldest.
        needed["discard"] = "new"
        await connection.api(f"STREAM.CREATE.{stream.name}", **config, **needed)
