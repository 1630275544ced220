"""What a stream has lost, and how the log's readers and writers come to know of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from ..errors import Unavailable
from .events import Stream, Value
from .ranges import Ranges


@dataclass(frozen=True)
class Loss:
    stream: Stream
    holes: Ranges = field(default_factory=Ranges)
    """Sequences that the stream has given out, and whose messages are gone or unreadable."""
    tail: Ranges = field(default_factory=Ranges)
    """Its former end. Other messages may have taken these sequences, or will."""

    @property
    def sequences(self) -> Ranges:
        return self.holes | self.tail

    def may_follow(self, seq: int) -> bool:
        """Whether a lost event came after the message that is at `seq`."""
        return bool(self.holes and seq < self.holes.last) or bool(
            self.tail and seq < self.tail.first
        )

    def __str__(self) -> str:
        if not (lost := self.sequences):
            return f"a repair of the {self.stream.domain} stream has not finished"
        noun = "sequence" if lost.count == 1 else "sequences"
        return f"the {self.stream.domain} stream has lost {noun} {lost}"


class LostEvent(Value):
    """As the journal has it, which is without its secrets."""

    seq: int
    time: datetime
    type: str
    subject: str
    bot_id: str | None
    data: dict[str, Any]


class Damaged(Unavailable):
    def __init__(self, *losses: Loss) -> None:
        super().__init__(f"The log is damaged: {'; '.join(map(str, losses))}. Run `botplane check`")


class Integrity:
    """Knows the losses of a log. This one looks for none: a running botplane puts in its own."""

    def __init__(self) -> None:
        self.losses: dict[Stream, Loss] = {}
        """As of the latest look."""

    async def loss_of(self, stream: Stream, *, by_tables: bool = False) -> Loss | None:
        """Waits for a look if one is due. `by_tables` insists on a comparison with them now."""
        return None

    async def revocations_lost(self, stream: Stream) -> Sequence[LostEvent]:
        """The lost events that took something away. Raises `Damaged` if they are not all known."""
        return ()

    def note_gaps(self, stream: Stream, origin: str, gaps: Ranges) -> None:
        """A reader has found nothing at these sequences."""

    def doubt(self, stream: Stream) -> None:
        """A reader has found that the stream is not the one that it was reading."""

    def loss_at(self, subject: str) -> Loss | None:
        for stream, loss in self.losses.items():
            if subject.startswith(tuple(each.rstrip("*>") for each in stream.subjects)):
                return loss
        return None
