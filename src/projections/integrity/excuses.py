"""The sequences that a stream may lack: what botplane removed, and what was accepted as lost."""

from collections.abc import AsyncIterator
from contextlib import suppress

from ...core.errors import Invalid, UnknownEvent
from ...core.log.events import Event, Recorded, Stream
from ...core.log.log import Head, Log
from ...core.log.ranges import Range, Ranges
from ...events.integrity import INTEGRITY, HolesAccepted, LossAccepted, loss_subject


async def accepted_holes(log: Log, stream: Stream, head: Head) -> Ranges:
    """By the latest acceptance that was carried through. It lists the earlier holes too."""
    accepted, listed = Ranges(), list[Range]()
    async for recorded in _on(log, INTEGRITY, loss_subject(stream.domain), after=0):
        match recorded.event:
            case HolesAccepted(holes=holes):
                listed += holes
            case LossAccepted():
                if recorded.time <= head.begun_anew_at:
                    accepted = Ranges(listed)
                listed = []
    return accepted


class Removals:
    """Of one origin of a stream."""

    def __init__(self, log: Log, stream: Stream) -> None:
        self.sequences = Ranges()
        self._log = log
        self._stream = stream
        self._position = 0

    async def catch_up(self) -> None:
        if subject := self._stream.removals:
            found = [each async for each in _on(self._log, self._stream, subject, self._position)]
            if found:
                self.sequences |= Ranges(part for each in found for part in each.event.removes)
                self._position = found[-1].seq


async def _on(log: Log, stream: Stream, subject: str, after: int) -> AsyncIterator[Recorded[Event]]:
    """By a consumer, which unlike `next_on` goes on past an unreadable message."""
    last = await log.last_on(stream, subject)
    if last.seq <= after if last else not await log.next_on(stream, subject, after=after):
        return
    end = last.seq if last else (await log.head(stream)).seq
    async for message in log.between(stream, after, end, [subject]):
        with suppress(Invalid, UnknownEvent):  # the stream's projectors report either
            yield stream.read(message)
