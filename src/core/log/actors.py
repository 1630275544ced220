"""Who caused an event. The name travels in a header, which earlier releases pass over."""

import hmac
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from urllib.parse import quote, unquote

from .events import Stream

HEADER = "Botplane-Actor"

ADMIN_TOKEN = "admin-token"
INGEST_TOKEN = "ingest-token"
LENS_TOKEN = "lens-token"
STATUS_TOKEN = "status-token"
ANONYMOUS = "anonymous"
COMMAND_LINE = "command-line"
"""A subcommand that writes to the log itself, with no request."""

USER_PREFIX, BOT_PREFIX = "user:", "bot:"

_RESERVED = {ADMIN_TOKEN, INGEST_TOKEN, LENS_TOKEN, STATUS_TOKEN, ANONYMOUS, COMMAND_LINE}
_LINE = f"\r\n{HEADER}: ".encode()


def user_actor(username: str) -> str:
    return _told_apart(USER_PREFIX, username)


def bot_actor(bot_id: str) -> str:
    return _told_apart(BOT_PREFIX, bot_id)


def _told_apart(prefix: str, name: str) -> str:
    """So that nobody can pass for a token by choosing its name."""
    plain = name.strip().casefold()
    taken = plain in _RESERVED or plain.startswith((USER_PREFIX, BOT_PREFIX))
    return prefix + name if taken else name


class _Acting:
    __slots__ = ("_token", "actor")

    def __init__(self, actor: str | None) -> None:
        self.actor = actor

    def __enter__(self) -> None:
        self._token = _acting.set(self)

    def __exit__(self, *_: object) -> None:
        self.actor = None  # for the tasks that copied the context, and still run
        _acting.reset(self._token)


_acting: ContextVar[_Acting | None] = ContextVar("acting", default=None)


def acting_as(actor: str | None) -> _Acting:
    """What is stored within this block has that actor. None stands for botplane itself.

    A task that starts within the block shares the actor, but only until the block ends. One that
    stores events for several callers must name each in a block of its own.
    """
    return _Acting(actor)


def current_actor() -> str | None:
    acting = _acting.get()
    return acting.actor if acting else None


def actor_header() -> dict[str, str]:
    return {HEADER: quote(actor, safe="")} if (actor := current_actor()) else {}


def header_in(block: bytes) -> str:
    """The header's value, or nothing. A bot may have put any bytes in the block."""
    return block.partition(_LINE)[2].partition(b"\r\n")[0].decode("ascii", errors="replace")


ActorOf = Callable[[str, str, bytes], str | None]
"""From a stored message's subject, header value and body to its actor."""


def no_actor(subject: str, value: str, body: bytes) -> None:
    """For a reader that does not ask who it was."""


class Attribution:
    """Writes the header, and decides whether to believe it.

    Bots can set any header on the streams that they write, so there it counts only with our
    signature. Samples go without, since each names its bot.
    """

    def __init__(self, streams: Iterable[Stream], sign: Callable[[bytes], str] | None) -> None:
        self._sign = sign
        self._without: tuple[str, ...] = ()
        self._signed: tuple[str, ...] = ()
        for stream in streams:
            prefixes = tuple(subject.rstrip("*>") for subject in stream.subjects)
            if stream.internal or stream.samples_per_subject:
                self._without += prefixes
            elif stream.written_by_bots:
                self._signed += prefixes

    def header(self, subject: str, body: bytes) -> dict[str, str]:
        if subject.startswith(self._without) or not (header := actor_header()):
            return {}
        if subject.startswith(self._signed):
            header[HEADER] += f" {self._signature(header[HEADER], subject, body)}"
        return header

    def actor(self, stream: Stream, subject: str, value: str, body: bytes) -> str | None:
        """From the header's value in a stored message."""
        name, _, signature = value.partition(" ")
        if not name:
            return None
        if stream.written_by_bots:
            expected = self._signature(name, subject, body)
            if not (expected and hmac.compare_digest(expected.encode(), signature.encode())):
                return None
        return unquote(name)

    def _signature(self, name: str, subject: str, body: bytes) -> str:
        signed = f"{name} {subject}\n".encode(errors="surrogateescape") + body
        return self._sign(signed) if self._sign else ""
