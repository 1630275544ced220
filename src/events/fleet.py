"""Heartbeats, which bots send, and the lasting facts that botplane records about bots."""

import secrets
from typing import Annotated, Any
from urllib.parse import quote, unquote

from pydantic import AfterValidator, Field, field_validator
from pydantic_core import to_json

from ..core.errors import Invalid
from ..core.log import inputs
from ..core.log.events import Event, Stream, Value, added, own_stream, token
from ..core.log.inputs import WITHOUT_CONTROLS, Instant
from ..core.log.sealing import Digest

MAX_METADATA_BYTES = 64 * 1024
MAX_MESSAGE_BYTES = 1024

KEY_PREFIX = "bpk_"
_HEARTBEAT_PREFIX = "botplane.heartbeat."


BotId = Annotated[str, Field(min_length=1, max_length=128), WITHOUT_CONTROLS]
Label = Annotated[str, Field(max_length=256)]


def _small(value: dict[str, Any]) -> dict[str, Any]:
    if value and len(to_json(value)) > MAX_METADATA_BYTES:
        raise ValueError(f"must be at most {MAX_METADATA_BYTES} bytes of JSON")
    return value


SmallObject = Annotated[dict[str, Any], AfterValidator(_small)]


class Heartbeat(Event, name="heartbeat"):
    """A bot's whole current state. It replaces the one before."""

    bot_id: BotId
    instance_id: Label | None = None
    name: Label | None = None
    strategy_name: Label | None = None
    runtime_mode: Label | None = Field(None, description="PAPER or LIVE")
    exchange: Label | None = None
    symbol: Label | None = None
    version: Label | None = None
    status: Label | None = Field(None, description="RUNNING (the default), STOPPED or your own")
    timestamp: Instant | None = Field(None, description="The bot's own clock")
    metadata: SmallObject | None = None
    message: str | None = added("What the bot has to say, such as why it failed. Cut to 1 KiB")
    run_id: str | None = added("Different for each process")

    @field_validator("runtime_mode", "status")
    @classmethod
    def _known_words_in_capitals(cls, word: str | None) -> str | None:
        capitals = word and word.strip().upper()
        return capitals if capitals in ("PAPER", "LIVE", "RUNNING", "STOPPED") else word

    @property
    def stopped(self) -> bool:
        return self.status == "STOPPED"

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


def heartbeat_subject(bot_id: str) -> str:
    return _HEARTBEAT_PREFIX + token(bot_id)


def heartbeat_subjects(bot_id: str) -> list[str]:
    """The subjects that a bot is likely to use: its id encoded fully, as in a URL, or not."""
    spellings = {token(bot_id), quote(bot_id, safe=""), quote(bot_id), bot_id}
    usable = (s for s in spellings if " " not in s and not {"", "*", ">"} & set(s.split(".")))
    return sorted(_HEARTBEAT_PREFIX + spelling for spelling in usable)


def bots_named_by(subject: str) -> set[str]:
    """The ids that a heartbeat on `subject` may carry."""
    named = subject.removeprefix(_HEARTBEAT_PREFIX)
    return {named, unquote(named)}


def _decode_heartbeat(subject: str, body: bytes) -> Heartbeat:
    heartbeat = inputs.parse(Heartbeat, body)
    plain = subject == _HEARTBEAT_PREFIX + heartbeat.bot_id
    if not plain and heartbeat.bot_id not in bots_named_by(subject):
        expected = heartbeat_subject(heartbeat.bot_id)
        raise Invalid.field("bot_id", f"does not agree with the subject, which must be {expected}")
    return heartbeat


HEARTBEATS = Stream(
    domain="heartbeats",
    description="The latest heartbeats of each bot",
    subjects=(_HEARTBEAT_PREFIX + ">",),
    events=(Heartbeat,),
    decode=_decode_heartbeat,
    written_by_bots=True,
    samples_per_subject=20,
    subjects_of_bot=heartbeat_subjects,
)


class Sighting(Value):
    """A heartbeat, and when NATS received it."""

    at: Instant
    heartbeat: Heartbeat


class BotEvent(Event):
    bot_id: str


class BotObserved(BotEvent):
    """What the watchdog saw. It carries the last good heartbeat, which the samples may lose."""

    last: Sighting


class BotFirstSeen(BotObserved, name="bot.first_seen"):
    """The first heartbeat arrived, or the first since the bot was deleted."""


class BotWentStale(BotObserved, name="bot.went_stale"):
    """No heartbeat came for longer than the threshold, while botplane was listening."""


class BotRecovered(BotObserved, name="bot.recovered"):
    """A stale bot was heard from again."""


class BotStopped(BotObserved, name="bot.stopped"):
    """The bot reported the status STOPPED."""


class BotStarted(BotObserved, name="bot.started"):
    """A stopped bot reported another status."""


class BotVersionChanged(BotObserved, name="bot.version_changed"):
    """The bot reported another version."""

    previous: str | None


class BotGarbled(BotObserved, name="bot.garbled"):
    """Unreadable messages are about to push the last good heartbeat out of the samples."""


class BotRegistered(BotEvent, name="bot.registered"):
    """An admin made the bot known, or claimed one that heartbeats had made known."""

    name: str | None
    strategy_name: str | None


class BotRenamed(BotEvent, name="bot.renamed"):
    """An admin changed the bot's naming. Null leaves a name to the bot's heartbeats."""

    name: str | None
    strategy_name: str | None


class BotDeleted(BotEvent, name="bot.deleted"):
    """The bot and its keys are gone. Only a heartbeat after `heartbeats_until` brings it back."""

    heartbeats_until: Instant | None


class BotKeyIssued(BotEvent, name="bot.key_issued"):
    """An admin gave the bot a key of its own."""

    key_id: str
    digest: Digest


class BotKeyRevoked(BotEvent, name="bot.key_revoked"):
    """One of the bot's keys stopped working."""

    key_id: str


class BotMuted(BotEvent, name="bot.muted"):
    """An admin silenced the alerts about the bot. Null is until further notice."""

    until: Instant | None
    by: str


class BotUnmuted(BotEvent, name="bot.unmuted"):
    """An admin let the alerts about the bot through again."""

    by: str


def new_key() -> tuple[str, str]:
    """An id, and a key that starts with it so that an operator can tell which is which."""
    key_id = secrets.token_hex(6)
    return key_id, f"{KEY_PREFIX}{key_id}_{secrets.token_urlsafe(32)}"


def bot_subject(bot_id: str) -> str:
    return f"botplane.fleet.bot.{token(bot_id)}"


FLEET = own_stream(
    "fleet",
    "What is known about each bot, for good",
    [
        BotFirstSeen,
        BotWentStale,
        BotRecovered,
        BotStopped,
        BotStarted,
        BotVersionChanged,
        BotGarbled,
        BotRegistered,
        BotRenamed,
        BotDeleted,
        BotKeyIssued,
        BotKeyRevoked,
        BotMuted,
        BotUnmuted,
    ],
)
