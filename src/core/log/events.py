"""What every event has: a type name, a version, and a place in a stream."""

import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..errors import UnknownEvent
from .inputs import explain
from .ranges import Ranges

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_PLAIN = re.compile(r"[\w~-]*", re.ASCII)


def added(description: str | None = None) -> Any:
    """A field that a released event has gained. While it is None, the event reads as it did."""
    return Field(None, description=description, exclude_if=lambda value: value is None)


LookUp = Callable[[str], Awaitable["Event | None"]]
"""Gives the latest event on a subject."""


class Value(BaseModel):
    """A part of an event."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Event(BaseModel):
    """A fact. Declare one as `class BotDeleted(Event, name="bot.deleted")`.

    To change a stored shape, raise `version` and override `upcast`.
    """

    model_config = ConfigDict(frozen=True)

    type_name: ClassVar[str]
    type_version: ClassVar[int]

    def __init_subclass__(cls, name: str = "", version: int = 1, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.type_name, cls.type_version = name, version

    @classmethod
    def upcast(cls, version: int, data: dict[str, Any]) -> dict[str, Any]:
        """Turn the data of `version` into that of `version + 1`."""
        raise NotImplementedError(f"{cls.type_name} has no upcast from version {version}")

    @classmethod
    async def expand(cls, data: dict[str, Any], look_up: LookUp) -> None:
        """Put into `data`, which is about to be shown, what is stored apart in its stream."""

    @property
    def bot(self) -> str | None:
        """The bot in whose timeline this belongs."""
        return getattr(self, "bot_id", None)

    @property
    def route(self) -> str:
        """What stands for the `*` when this is appended to a subject that has one."""
        return "record"

    @property
    def erases(self) -> tuple[str, int] | None:
        """For a purge: the prefix of the subjects, and the last sequence, of what it removes."""
        return None

    @property
    def removes(self) -> Ranges:
        """The messages of its own stream that botplane goes on to remove, which is no loss."""
        return Ranges()

    @classmethod
    def opening(cls) -> bytes:
        """How a stored event of this type and version begins, up to its data."""
        return f'{{"type":"{cls.type_name}","version":{cls.type_version},"data":'.encode()

    def encode(self) -> bytes:
        return self.opening() + self.__pydantic_serializer__.to_json(self) + b"}"

    def redacted(self) -> dict[str, Any]:
        """The data as it may be shown: without sealed values and digests."""
        return self.model_dump(mode="json", context={"redact": True})


E = TypeVar("E", bound=Event)
E_co = TypeVar("E_co", bound=Event, covariant=True)


class Message(NamedTuple):
    """A message as NATS holds it."""

    seq: int
    time_ns: int
    subject: str
    data: bytes
    actor: str | None = None

    @property
    def time(self) -> datetime:
        return _EPOCH + _MICROSECOND * (self.time_ns // 1000)


@dataclass(slots=True)
class Recorded(Generic[E_co]):
    """An event, with where and when NATS stored it, and who caused it."""

    seq: int
    time: datetime
    subject: str
    event: E_co
    actor: str | None = None


@dataclass(frozen=True, eq=False)
class Stream:
    """One ordered part of the log, and how to read its messages."""

    domain: str
    description: str
    subjects: tuple[str, ...]
    events: tuple[type[Event], ...]
    decode: Callable[[str, bytes], Event]
    """From subject and body to event. Raises `Invalid` or `UnknownEvent`."""
    written_by_bots: bool = False
    samples_per_subject: int | None = None
    """If set, older messages on a subject are pushed out. Otherwise all are kept."""
    keeps_seconds: int = 0
    """If set, messages are dropped at this age."""
    internal: bool = False
    """Coordination, which the log's routes do not show."""
    subjects_of_bot: Callable[[str], Sequence[str]] = lambda bot_id: ()
    """Where to look for one bot's samples. No subjects stand for the whole stream."""
    removals: str | None = None
    """The subject of the events that say what botplane `removes`. They stay for good."""
    gated: tuple[str, ...] = ()
    """Those of its subjects on which what agents store is bounded: see gates.py."""
    closes_if_damaged: bool = False
    """Whether acting on a part of it is unsafe, so that it is neither folded nor written."""

    @property
    def name(self) -> str:
        return f"BOTPLANE_{self.domain.upper()}"

    def read(self, message: Message) -> Recorded[Event]:
        event = self.decode(message.subject, message.data)
        return Recorded(message.seq, message.time, message.subject, event, message.actor)


class _Envelope(BaseModel):
    type: str
    version: int
    data: dict[str, Any]


def own_stream(
    domain: str, description: str, events: Iterable[type[Event]], *, closes_if_damaged: bool = False
) -> Stream:
    """A stream that only botplane writes, on the subjects `botplane.<domain>.>`."""
    types = {event.type_name: event for event in events}
    readers = {event.opening(): event.__pydantic_validator__ for event in types.values()}

    def decode(subject: str, body: bytes) -> Event:
        """What we wrote ourselves, in the present version, is read in one pass."""
        start = body.find(b',"data":') + len(b',"data":')
        if (reader := readers.get(body[:start])) and body.endswith(b"}"):
            try:
                event: Event = reader.validate_json(body[start:-1])
                return event
            except ValidationError:
                pass
        return upcast(body)

    def upcast(body: bytes) -> Event:
        try:
            envelope = _Envelope.model_validate_json(body)
            model, data = types.get(envelope.type), envelope.data
            if model is None or not 1 <= envelope.version <= model.type_version:
                raise UnknownEvent(
                    f"The {domain} stream holds {envelope.type!r} version {envelope.version}, "
                    "which this release does not know. Upgrade botplane."
                )
            for version in range(envelope.version, model.type_version):
                data = model.upcast(version, data)
            return model.model_validate(data)
        except ValidationError as error:
            raise explain(error) from None

    subjects, known = (f"botplane.{domain}.>",), tuple(types.values())
    return Stream(domain, description, subjects, known, decode, closes_if_damaged=closes_if_damaged)


def token(text: str) -> str:
    """Any text as a single subject token."""
    return text if _PLAIN.fullmatch(text) else quote(text, safe="").replace(".", "%2E")
