"""The instructions that models are given. Each text is in the log once, under its digest."""

import hashlib

from ...core.errors import Unavailable, WriteConflict
from ...core.log.log import Log
from ...events.signals.pipeline import SIGNALS, InstructionsStored, instructions_subject
from ...events.signals.values import Shown, ShownByDigest


async def stored(log: Log, shown: Shown) -> ShownByDigest:
    """The log is asked each time, so that no decision names a text which a restore has undone."""
    digest = hashlib.sha256(shown.instructions.encode()).hexdigest()
    subject = instructions_subject(digest)
    if not await log.last_on(SIGNALS, subject):
        try:
            await log.append(subject, [InstructionsStored(text=shown.instructions)], expect=0)
        except WriteConflict:  # a cluster refuses the second write before the first is stored
            if not await log.last_on(SIGNALS, subject):
                raise Unavailable("The instructions are still being stored") from None
    return ShownByDigest(instructions_sha256=digest, data=shown.data)


async def in_full(log: Log, shown: Shown | ShownByDigest) -> Shown | None:
    """None if the log has lost the text."""
    if isinstance(shown, Shown):
        return shown
    message = await log.last_on(SIGNALS, instructions_subject(shown.instructions_sha256))
    event = SIGNALS.read(message).event if message else None
    if isinstance(event, InstructionsStored):
        return Shown(instructions=event.text, data=shown.data)
    return None
