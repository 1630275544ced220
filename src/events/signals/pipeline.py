"""Every step of a signal, from its arrival to its decisions or its dead letters.

A signal's events are on `botplane.signals.<route>.<event_id>`. An event that starts a task is
routed to whoever performs it, so each reactor is woken for its own work alone.
"""

import hashlib
import uuid
from dataclasses import replace
from typing import Any, Literal

from ...core.log.events import Event, LookUp, own_stream
from ...core.log.inputs import Instant
from ...core.log.selection import Pruned
from .values import Answer, Enrichment, EventType, Signal

ENRICH = "enrich"
CHOOSE = "choose"
"""The two tasks that come first. Each of the others is asking one model, and has its name."""

DECIDED = "decided"
LETTERS = "letters"
INSTRUCTIONS = "instructions"

Stage = Literal["enrich", "evaluate"]


def stage_of(task: str) -> Stage:
    return "enrich" if task == ENRICH else "evaluate"


def model_of(task: str) -> str | None:
    return None if task in (ENRICH, CHOOSE) else task


def signal_subject(event_id: str = "*", route: str = "*") -> str:
    return f"botplane.signals.{route}.{event_id}"


def instructions_subject(sha256: str) -> str:
    return signal_subject(sha256, INSTRUCTIONS)


def new_event_id(idempotency_key: bytes, bot_id: str | None = None) -> str:
    """A key always gives the same id, so the log itself refuses the second signal."""
    if not idempotency_key:
        return str(uuid.uuid4())
    if bot_id:  # no header and no id holds a NUL, so nobody else's key gives the same bytes
        idempotency_key = b"\0".join((bot_id.encode(), idempotency_key))
    return str(uuid.UUID(bytes=hashlib.sha256(idempotency_key).digest()[:16], version=4))


def decision_id(event_id: str, model: str) -> str:
    return "dec-" + hashlib.sha256(f"{event_id} {model}".encode()).hexdigest()[:24]


def dead_letter_id(event_id: str, task: str) -> str:
    return "dlq-" + hashlib.sha256(f"{event_id} {task}".encode()).hexdigest()[:24]


class SignalEvent(Event):
    event_id: str
    source: str

    @property
    def bot(self) -> str:
        return self.source


class SignalReceived(SignalEvent, name="signal.received"):
    """A strategy submitted a signal."""

    signal: Signal
    at: Instant

    @property
    def route(self) -> str:
        return ENRICH


class SignalEnriched(SignalEvent, name="signal.enriched"):
    """The market around the signal was looked up."""

    enrichment: Enrichment


class SignalRejected(SignalEvent, name="signal.rejected"):
    """A guard kept the signal from the models."""

    reason_code: str
    reason: str


class ModelAsked(SignalEvent, name="signal.model_asked"):
    """The model was enabled when the signal was ready, and owes it a decision."""

    model: str

    @property
    def route(self) -> str:
        return self.model


class InstructionsStored(Event, name="signal.instructions_stored"):
    """A model was given these instructions for the first time. The subject has their SHA-256."""

    text: str


class ModelDecided(SignalEvent, name="signal.model_decided", version=2):
    """A model gave its decision."""

    model: str
    symbol: str
    event_type: EventType
    answer: Answer

    @classmethod
    def upcast(cls, version: int, data: dict[str, Any]) -> dict[str, Any]:
        """Version 1 always had the instructions in full."""
        return data

    @classmethod
    async def expand(cls, data: dict[str, Any], look_up: LookUp) -> None:
        shown = data["answer"]["shown"]
        if digest := shown.get("instructions_sha256"):
            found = await look_up(instructions_subject(digest))
            if isinstance(found, InstructionsStored):
                data["answer"]["shown"] = {"instructions": found.text, "data": shown["data"]}

    @property
    def route(self) -> str:
        return DECIDED


class SignalPublished(SignalEvent, name="signal.published"):
    """No model is still at work, and at least one has decided."""


class SignalFailed(SignalEvent, name="signal.failed"):
    """Nothing is still at work, and no model has decided."""


class TaskEvent(SignalEvent):
    task: str


class AttemptFailed(TaskEvent, name="signal.attempt_failed"):
    """A task failed, and will be tried again."""

    reason_code: str
    message: str
    retry_at: Instant


class DeadLettered(TaskEvent, name="signal.dead_lettered"):
    """A task failed for good, or once too often, and waits for an operator."""

    reason_code: str
    message: str
    retry_count: int

    @property
    def route(self) -> str:
        return LETTERS


class DeadLetterRetried(TaskEvent, name="signal.dead_letter_retried"):
    """An operator had the task tried again."""

    retry_count: int

    @property
    def route(self) -> str:
        return ENRICH if self.task == CHOOSE else self.task


class DeadLetterResolved(TaskEvent, name="signal.dead_letter_resolved"):
    """A retry succeeded, or an operator closed the matter."""

    note: str
    at: Instant

    @property
    def route(self) -> str:
        return LETTERS


class SignalsPruned(Pruned, name="signal.pruned"):
    """Finished signals were removed, each with all of its events."""


SIGNALS = replace(
    own_stream(
        "signals",
        "Every step of every signal",
        [
            SignalReceived,
            SignalEnriched,
            SignalRejected,
            ModelAsked,
            InstructionsStored,
            ModelDecided,
            SignalPublished,
            SignalFailed,
            AttemptFailed,
            DeadLettered,
            DeadLetterRetried,
            DeadLetterResolved,
            SignalsPruned,
        ],
    ),
    # Among the dead letters, so that whoever follows only those learns of it too.
    removals=signal_subject("pruned", LETTERS),
    closes_if_damaged=True,
)
