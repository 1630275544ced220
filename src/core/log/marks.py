"""Marks: where each stream was seen to end. Only they show that its end has gone, or changed."""

from dataclasses import replace
from datetime import datetime, timedelta

from ..errors import Invalid, UnknownEvent
from .connection import NO_SUCH_STREAM, Connection, NatsRefused
from .events import Event, Stream, Value, own_stream
from .log import Head, Log
from .ranges import Ranges

INSTANT = timedelta(microseconds=1)


class Mark(Value):
    """A message's time tells it from any other that was given its sequence."""

    origin: str
    seq: int
    time: datetime

    @classmethod
    def of(cls, head: Head) -> "Mark":
        return cls(origin=head.origin, seq=head.seq, time=head.last_time)

    def is_void(self, head: Head) -> bool:
        """Whether it is from before the stream was restored, or a loss was accepted."""
        return self.origin != head.origin and self.time < head.begun_anew_at


class Marks(Event, name="marks"):
    """By each stream's domain."""

    ends: dict[str, Mark] = {}  # noqa: RUF012
    damaged: list[str] = []  # noqa: RUF012


MARKS = replace(
    own_stream("marks", "Where each stream was last seen to end", [Marks]),
    samples_per_subject=1,
    internal=True,
)
MARKS_SUBJECT = "botplane.marks.all"


async def shared_marks(connection: Connection) -> Marks:
    """As a worker last saved them in NATS. Empty, if they cannot be read."""
    try:
        message = await connection.message(MARKS.name, last_by_subj=MARKS_SUBJECT)
        marks = MARKS.read(message).event if message else None
    except (Invalid, UnknownEvent):
        marks = None
    except NatsRefused as refusal:
        if refusal.code != NO_SUCH_STREAM:
            raise
        marks = None
    return marks if isinstance(marks, Marks) else Marks()


async def lost_tail(log: Log, stream: Stream, head: Head, mark: Mark) -> Ranges:
    """The sequences up to the mark that no longer hold what they held. `head` is read after it."""
    if mark.is_void(head) or not mark.seq or (mark.seq, mark.time) == (head.seq, head.last_time):
        return Ranges()
    marked = await log.connection.message(stream.name, seq=mark.seq)
    if marked and marked.time == mark.time:
        return Ranges()
    if marked and marked.time < mark.time:  # an older history, which may have parted anywhere
        return Ranges([(1, mark.seq)])
    first = head.seq + 1
    if head.last_time > mark.time:
        since = (mark.time + INSTANT).isoformat()
        later = await log.connection.message(stream.name, start_time=since)
        first = later.seq if later else first
    return Ranges([(first, mark.seq)])
