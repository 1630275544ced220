"""Limits on a stream that agents write to directly, which do not hold up botplane's own writes.

While its gate is open, NATS bounds the stream by `max_bytes` and `max_msg_size`. While it is
closed, the stream does not listen on the agents' subjects. botplane writes to those under a prefix
that NATS takes off, and so gets through either way.
"""

from typing import Any

from ..errors import LogUnavailable
from .connection import Connection, Json, NatsRefused
from .copies import is_being_rewritten
from .events import Stream

LEAST_HEADROOM = 2**20
"""Older servers evict if `max_bytes` is set below what a stream holds, so it is never set close."""

UNGATED: Json = {"max_bytes": -1, "max_msg_size": -1, "subject_transform": None}
"""For a copy of the stream, to which this one's limits and subjects do not apply."""

_MESSAGE_TOO_LARGE = 10054
_AT_MAX_BYTES = "maximum bytes exceeded"
_ATTEMPTS = 5


def prefixes(stream: Stream) -> tuple[str, ...]:
    return tuple(subject.rstrip(">") for subject in stream.subjects)


def is_closed(stream: Stream, config: Json) -> bool:
    subjects = config.get("subjects", ())
    return _admitted(">") in subjects and stream.gated[0] not in subjects


def routing(stream: Stream, *, closed: bool) -> Json:
    """That part of the stream's configuration."""
    subjects = [each for each in stream.subjects if not (closed and each in stream.gated)]
    return {
        "subjects": [*subjects, _admitted(">")],
        "subject_transform": {"src": _admitted(">"), "dest": "botplane.>"},
        "discard": "new",
    }


async def store(
    connection: Connection,
    stream: Stream,
    subject: str,
    body: bytes,
    headers: dict[str, str] | None,
) -> int:
    """A write of botplane's own. If it meets the limits, it closes the gate and tries again."""
    if subject != stream.removals:
        subject = _admitted(subject)
    for _ in range(_ATTEMPTS):
        try:
            return int((await connection.request(subject, body, headers))["seq"])
        except NatsRefused as refusal:
            if refusal.code != _MESSAGE_TOO_LARGE and _AT_MAX_BYTES not in refusal.reason:
                raise
        await close(connection, stream, room=len(body))
    raise LogUnavailable(f"the limits of the {stream.domain} stream could not be lifted")


async def info(connection: Connection, stream: Stream) -> Json:
    return await connection.api(f"STREAM.INFO.{stream.name}")


async def update(connection: Connection, stream: Stream, config: Json, **changes: Any) -> None:
    if config | changes != config and not is_being_rewritten(config):
        await connection.api(f"STREAM.UPDATE.{stream.name}", **config | changes)


async def close(connection: Connection, stream: Stream, *, room: int = 0) -> None:
    """Close the gate, with room for a message of that size.

    A limit remains, for what NATS has already queued from the agents.
    """
    found = await info(connection, stream)
    config, changes = found["config"], routing(stream, closed=True) | {"max_msg_size": -1}
    limit = max(config["max_bytes"], found["state"]["bytes"] + room + LEAST_HEADROOM)
    try:
        await update(connection, stream, config, **changes, max_bytes=limit)
    except NatsRefused as refusal:
        if not refusal.for_lack_of_space:
            raise
        await update(connection, stream, config, **changes, max_bytes=-1)


def _admitted(subject: str) -> str:
    return "botplane.admitted." + subject.removeprefix("botplane.")
