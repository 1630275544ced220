"""Takes in a signal, by whichever way it came."""

from dataclasses import dataclass
from datetime import UTC, datetime

from pydantic import Field

from ..core.errors import Invalid, NotStored, OverRate, WriteConflict
from ..core.log import inputs
from ..core.log.actors import acting_as, bot_actor
from ..core.log.log import Log
from ..core.projecting.history import History
from ..events.signals.pipeline import ENRICH, SignalReceived, new_event_id, signal_subject
from ..events.signals.values import Signal, Source
from ..projections.fleet.registry import Grant
from ..projections.signals.state import SignalState
from ..projections.storage.backlogs import SignalSizes
from ..rules.signals import pipeline as rules
from .access import lacks
from .credentials import Scope
from .errors import HttpError
from .quotas import Quota
from .storing import Admission

MAX_KEY_BYTES = 512


class BotSignal(Signal):
    """A signal from a bot with a key, which need not say who it is."""

    source: Source | None = Field(None, description="The bot's id")  # type: ignore[assignment]
    idempotency_key: str | None = Field(None, description=f"Up to {MAX_KEY_BYTES} bytes")


def idempotency_key(given: bytes, name: str) -> bytes:
    if len(key := given.strip()) > MAX_KEY_BYTES:
        raise Invalid.field(name, f"must be at most {MAX_KEY_BYTES} bytes")
    return key


@dataclass(frozen=True)
class Submissions:
    log: Log
    history: History[SignalState]
    admission: Admission
    sizes: SignalSizes
    rate: Quota

    async def from_message(self, grant: Grant, raw: bytes) -> SignalReceived:
        """All that a route does, for a `BotSignal` in JSON that came another way.

        Raises `HttpError` (403), `Invalid`, `Conflict`, `NotStored` or `Unavailable`.
        """
        if "signals" not in grant.scopes:
            raise lacks(Scope.SIGNALS)
        await self.count_key(grant.key_id)
        return await self.from_bot(grant.bot_id, inputs.parse(BotSignal, raw))

    async def count_key(self, key_id: str) -> None:
        await self.count(f"key {key_id}")

    async def count(self, client: object) -> None:
        """Comes before a signal is read, so that bad ones count too."""
        if wait := await self.rate.spend(client):
            raise OverRate("Rate limit exceeded", wait)

    async def from_bot(
        self, bot_id: str, sent: Signal, key: bytes = b"", *, timed: bool = True
    ) -> SignalReceived:
        """`key` is the header's idempotency key. Unless `timed`, the time is not the sender's."""
        if sent.source not in (None, bot_id):
            raise HttpError(403, "This key belongs to another bot than the one in source")
        if isinstance(sent, BotSignal) and sent.idempotency_key:
            in_body = idempotency_key(sent.idempotency_key.encode(), "idempotency_key")
            if key and in_body and key != in_body:
                raise Invalid.field("idempotency_key", "does not agree with X-Idempotency-Key")
            key = key or in_body
        signal = Signal(**vars(sent) | {"source": bot_id})
        with acting_as(bot_actor(bot_id)):
            event_id = new_event_id(key, bot_id)
            return await self.store(event_id, signal, f"signals of {bot_id}", timed=timed)

    async def store(
        self, event_id: str, signal: Signal, sender: str, *, timed: bool = True
    ) -> SignalReceived:
        """If the id has come before, this gives the first signal again."""
        now = datetime.now(UTC)
        event = SignalReceived(event_id=event_id, source=signal.source, signal=signal, at=now)
        try:
            async with self.admission.storing(sender, signal.source, self.sizes.of_one()):
                await self.log.append(signal_subject(event_id, ENRICH), [event], expect=0)
        except (WriteConflict, NotStored) as refusal:
            first, _ = await self.history.load(signal_subject(event_id))
            if isinstance(refusal, NotStored) and not first.received:  # a repeat needs no room
                raise
            return rules.repeat(first, signal, timed=timed)
        return event
