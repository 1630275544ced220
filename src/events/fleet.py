"""Heartbeats, which bots send, and the lasting facts that botplane records about bots."""

import re
import secrets
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, get_args
from urllib.parse import quote, unquote

from pydantic import AfterValidator, BeforeValidator, Field, field_validator
from pydantic_core import to_json

from ..core.errors import Invalid
from ..core.log import inputs
from ..core.log.events import Event, Stream, Value, added, own_stream, token
from ..core.log.inputs import WITHOUT_CONTROLS, Instant
from ..core.log.sealing import Digest, digest

MAX_METADATA_BYTES = 64 * 1024
MAX_MESSAGE_BYTES = 1024

KEY_PREFIX = "bpk_"
HEARTBEAT_PREFIX = "botplane.heartbeat."

KeyScope = Literal["heartbeat", "commands", "data", "signals"]
KEY_SCOPES: tuple[KeyScope, ...] = get_args(KeyScope)
DEFAULT_SCOPES: tuple[KeyScope, ...] = ("heartbeat", "commands", "data")

PING = re.compile(r"start|fail|25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d", re.ASCII)

Condition = Literal["running", "paused", "failing", "stopped"]
CONDITIONS: dict[str, Condition] = {
    "STOPPED": "stopped",
    "ERROR": "failing",
    "CRASHED": "failing",
    "FAILED": "failing",
    "PAUSED": "paused",
    "SAFE_MODE": "paused",
}
"""What a status means, in any letter case. Any other word means `running`."""

BotId = Annotated[str, Field(min_length=1, max_length=128), WITHOUT_CONTROLS]
Label = Annotated[str, Field(max_length=256)]


def _small(value: dict[str, Any]) -> dict[str, Any]:
    if value and len(to_json(value)) > MAX_METADATA_BYTES:
        raise ValueError(f"must be at most {MAX_METADATA_BYTES} bytes of JSON")
    return value


SmallObject = Annotated[dict[str, Any], AfterValidator(_small)]


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else to_json(value, fallback=str).decode()


def _message(value: Any) -> str | None:
    text = "" if value is None else _as_text(value)[:MAX_MESSAGE_BYTES]
    return inputs.storable(text).encode()[:MAX_MESSAGE_BYTES].decode(errors="ignore") or None


def _run_id(value: Any) -> str | None:
    """One that is too long still tells its process from the others."""
    text = _as_text(value).strip() if type(value) in (str, int, float) else ""
    return digest(text) if len(text) > 128 else text or None


def _ping(value: Any) -> str | None:
    return value if isinstance(value, str) and PING.fullmatch(value) else None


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
    message: Annotated[str | None, BeforeValidator(_message)] = added(
        "What the bot has to say, such as why it failed. Cut to 1 KiB"
    )
    run_id: Annotated[str | None, BeforeValidator(_run_id)] = added("Different for each run")
    ping: Annotated[str | None, BeforeValidator(_ping)] = added(
        "Set by the ping routes: start, fail, or an exit status"
    )

    forgiven: ClassVar[tuple[str, ...]] = ("message", "run_id", "ping")

    @field_validator("runtime_mode", "status")
    @classmethod
    def _known_words_in_capitals(cls, word: str | None) -> str | None:
        capitals = word and word.strip().upper()
        return capitals if capitals in ("PAPER", "LIVE", "RUNNING", "STOPPED") else word

    @property
    def stopped(self) -> bool:
        return self.status == "STOPPED"

    @property
    def condition(self) -> "Condition":
        return CONDITIONS.get((self.status or "").strip().upper(), "running")

    @property
    def crashed(self) -> bool:
        """Whether it is the last of a run that failed. After `ERROR` a run may go on."""
        return (self.status or "").strip().upper() in ("CRASHED", "FAILED")

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


def heartbeat_subject(bot_id: str) -> str:
    return HEARTBEAT_PREFIX + token(bot_id)


def heartbeat_subjects(bot_id: str, also: str | None = None) -> list[str]:
    """The subjects that a bot is likely to use: its id encoded fully, as in a URL, or not."""
    spellings = {token(bot_id), quote(bot_id, safe=""), quote(bot_id), bot_id, also or bot_id}
    usable = (s for s in spellings if " " not in s and not {"", "*", ">"} & set(s.split(".")))
    return sorted(HEARTBEAT_PREFIX + spelling for spelling in usable)


def bots_named_by(subject: str) -> set[str]:
    """The ids that a heartbeat on `subject` may carry."""
    named = subject.removeprefix(HEARTBEAT_PREFIX)
    return {named, unquote(named)}


def _decode_heartbeat(subject: str, body: bytes) -> Heartbeat:
    heartbeat = inputs.parse(Heartbeat, body)
    plain = subject == HEARTBEAT_PREFIX + heartbeat.bot_id
    if not plain and heartbeat.bot_id not in bots_named_by(subject):
        expected = heartbeat_subject(heartbeat.bot_id)
        raise Invalid.field("bot_id", f"does not agree with the subject, which must be {expected}")
    return heartbeat


HEARTBEATS = Stream(
    domain="heartbeats",
    description="The latest heartbeats of each bot",
    subjects=(HEARTBEAT_PREFIX + ">",),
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
    abridged: bool | None = added("True if its metadata was too large to keep, and is left out")


# Every process holds these for every bot, and a model would take four times the memory.
@dataclass(frozen=True, slots=True)
class Run:
    """One process of a bot, as its heartbeats name it."""

    run_id: str | None
    instance_id: str | None
    at: Instant
    """When it last took over from another, or was first heard from."""
    interval: float = 0
    """Seconds from the time before that it took over."""
    presumed_dead: bool = False


@dataclass(frozen=True, slots=True)
class Crash:
    at: Instant
    run_id: str | None = None
    """Set if the crash is only presumed, so that a sign of life can take it back."""


@dataclass(frozen=True, slots=True)
class Runs:
    """What is remembered of a bot's recent processes, to tell a restart from a trouble."""

    unfinished: tuple[Run, ...] = ()
    """Those that have not said that they ended. The latest to be heard from is last."""
    returns: tuple[Instant, ...] = ()
    """When one was heard from again, after another had taken over."""
    crashes: tuple[Crash, ...] = ()
    outlived: bool = False
    """Whether the run that last said STOPPED left another running, as in a rolling restart."""


Instability = Literal["crash_loop", "duplicate_bot"]


class Schedule(Value):
    """When a bot is due to report: at an interval, or at the times of a cron expression."""

    every_seconds: float | None = None
    cron: str | None = None
    timezone: str | None = None
    grace_seconds: float


class BotEvent(Event):
    bot_id: str


class BotObserved(BotEvent):
    """What the watchdog saw. It carries the last good heartbeat, which the samples may lose."""

    last: Sighting
    runs: Runs | None = added("If this heartbeat changed them")


class BotFirstSeen(BotObserved, name="bot.first_seen"):
    """The first heartbeat arrived, or the first since the bot was deleted."""


class BotWentStale(BotObserved, name="bot.went_stale"):
    """No heartbeat came within the threshold or the schedule, while botplane was listening."""


class BotRecovered(BotObserved, name="bot.recovered"):
    """A stale bot was heard from again."""


class BotStopped(BotObserved, name="bot.stopped"):
    """The bot reported the status STOPPED."""


class BotStarted(BotObserved, name="bot.started"):
    """A stopped bot reported another status."""


class BotVersionChanged(BotObserved, name="bot.version_changed"):
    """The bot reported another version."""

    previous: str | None


class BotFailed(BotObserved, name="bot.failed"):
    """The bot reported the status ERROR, CRASHED or FAILED."""


class BotStatusChanged(BotObserved, name="bot.status_changed"):
    """The bot was paused, runs again after a pause or a failure, or began or ended a run."""


class BotRestarted(BotObserved, name="bot.restarted"):
    """Another process is sending the bot's heartbeats."""


class BotUnstable(BotObserved, name="bot.unstable"):
    """The bot is in a crash loop, or two processes share its id."""

    kind: Instability
    reason: str


class BotStable(BotObserved, name="bot.stable"):
    """The crash loop is over, or one process is left."""


class BotGarbled(BotObserved, name="bot.garbled"):
    """Unreadable messages are about to push the last good heartbeat out of the samples."""


class BotSampleKept(BotObserved, name="bot.sample_kept"):
    """The bot's last sample is about to be removed, because the samples take too much room."""


class BotNeverReported(BotEvent, name="bot.never_reported"):
    """A scheduled bot has passed its first deadline with no heartbeat at all."""


class BotScheduled(BotEvent, name="bot.scheduled"):
    """An admin said when the bot is due. Null gives it the fleet's threshold again."""

    schedule: Schedule | None


class BotScheduleSuspended(BotEvent, name="bot.schedule_suspended"):
    """The bot completed an operator's STOP, so it is not due while it stays stopped."""


class BotScheduleResumed(BotEvent, name="bot.schedule_resumed"):
    """An operator sent START or RESTART, so the bot is due again."""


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
    """An admin gave the bot a key of its own, with the scopes heartbeat, commands and data."""

    key_id: str
    digest: Digest


# Not a field of the event above: a release that knows no scopes would skip the field and give the
# key the default ones. It stops at an event that it does not know.
class BotScopedKeyIssued(BotKeyIssued, name="bot.scoped_key_issued"):
    """An admin gave the bot a key with other scopes than the default."""

    scopes: tuple[KeyScope, ...]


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


def key_issued(bot_id: str, key_id: str, hashed: str, scopes: Collection[KeyScope]) -> BotKeyIssued:
    ordered = tuple(scope for scope in KEY_SCOPES if scope in scopes)
    if ordered == DEFAULT_SCOPES:
        return BotKeyIssued(bot_id=bot_id, key_id=key_id, digest=hashed)
    return BotScopedKeyIssued(bot_id=bot_id, key_id=key_id, digest=hashed, scopes=ordered)


def bot_subject(bot_id: str) -> str:
    return f"botplane.fleet.bot.{token(bot_id)}"


def bot_of(subject: str) -> str:
    """The reverse of `bot_subject`."""
    return unquote(subject.rpartition(".")[2])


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
        BotFailed,
        BotStatusChanged,
        BotRestarted,
        BotUnstable,
        BotStable,
        BotGarbled,
        BotSampleKept,
        BotNeverReported,
        BotScheduled,
        BotScheduleSuspended,
        BotScheduleResumed,
        BotRegistered,
        BotRenamed,
        BotDeleted,
        BotKeyIssued,
        BotScopedKeyIssued,
        BotKeyRevoked,
        BotMuted,
        BotUnmuted,
    ],
)
