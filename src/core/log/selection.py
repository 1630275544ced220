"""What a prune removes from a stream, and the event that says so."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

from pydantic import Field

from .events import Event, Message, Stream
from .inputs import Instant
from .ranges import Range, Ranges


class Pruned(Event):
    """Stored before the messages that it names are removed.

    So a reader may have seen any of them, or none. Its state must be the same after this event.
    """

    before: Instant
    sequences: list[Range] = Field(description="Each from its first to its last")

    @property
    def removes(self) -> Ranges:
        return Ranges(self.sequences)

    def redacted(self) -> dict[str, Any]:
        """In brief, since the whole may run to thousands of numbers."""
        shown = self.model_dump(mode="json", include={"before"})
        return shown | {"messages": self.removes.count, "sequences": str(self.removes)}


class Stored(NamedTuple):
    """What must be known of a message to remove it."""

    seq: int
    subject: str
    size: int

    @classmethod
    def of(cls, message: Message) -> "Stored":
        return cls(message.seq, message.subject, len(message.subject) + len(message.data))


class Selection(ABC):
    """Is shown a stream from its start, and picks the messages that are no longer needed.

    It picks only `old` ones, which all come before the others.
    """

    stream: ClassVar[Stream]

    def recall(self, record: Event) -> None:  # noqa: B027
        """Before any message: each record of an earlier prune."""

    @abstractmethod
    def consider(self, message: Message, *, old: bool) -> Iterable[Stored]:
        """The messages that can go now that this one has been seen."""

    def conclude(self) -> Iterable[Stored]:
        """Those that can go since the stream has ended."""
        return ()

    @property
    @abstractmethod
    def undecided(self) -> bool:
        """Whether a message that is not old could still make a difference."""

    @abstractmethod
    def kept(self) -> Iterable[Stored]:
        """The old messages that are not picked, where their `scope` may have some that are."""

    def scope(self, subject: str) -> str | None:
        """The subject filter by which to purge such a message, if there is a safe one."""
        return subject

    @property
    def noted(self) -> int:
        """About how many bytes the next record holds beside its sequences."""
        return 0

    @abstractmethod
    def record(self, **fields: Any) -> Pruned:
        """For what was picked since the last record. `fields` are those of `Pruned`."""
