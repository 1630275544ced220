"""Accepts what the log has lost, so that botplane goes on from what is left.

The last step gives the stream a new origin. Until then it counts as damaged, so an acceptance that
is cut short opens nothing, and is simply made again.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

import structlog

from ...core.errors import Conflict, Unavailable
from ...core.log import repairing, scanning
from ...core.log.events import Event, Stream
from ...core.log.log import Log
from ...core.log.marks import INSTANT
from ...core.log.ranges import Ranges
from ...core.log.sealing import Sealer
from ...events.integrity import INTEGRITY, HolesAccepted, LossAccepted, loss_subject
from ...projections.integrity.inspector import LOOK_SECONDS, Inspector
from ...rules.integrity.unaided import is_unsynced_tail
from . import remedies

logger = structlog.get_logger()

_WHO_IS_REPAIRING = "botplane.repairing.who"
_HOLES_AN_EVENT = 20_000
_MAX_RECORDED = 1000


@dataclass(frozen=True)
class Acceptor:
    log: Log
    inspector: Inspector
    sealer: Sealer

    async def accept(self) -> list[LossAccepted]:
        """Raises if Postgres is away, as what the tables know would then go unheeded."""
        lasting = [stream for stream in self.log.streams if not stream.samples_per_subject]
        for stream in lasting:
            await self.inspector.scan(stream)
        return await self._accept_all(lasting, unaided=False)

    async def _accept_all(self, streams: list[Stream], *, unaided: bool) -> list[LossAccepted]:
        busy = Conflict("The log is being repaired already")
        async with self.log.connection.alone(_WHO_IS_REPAIRING, busy):
            # Its own stream first, as the others are recorded there.
            in_order = sorted(streams, key=lambda stream: stream is not INTEGRITY)
            results = [await self._accept(stream, unaided) for stream in in_order]
        await self.inspector.mark_ends()
        return [each for each in results if each]

    async def _accept(self, stream: Stream, unaided: bool) -> LossAccepted | None:
        log, inspection = self.log.unchecked(), self.inspector.inspections[stream]
        head = await self.inspector.look(stream, by_tables=True)
        if inspection.loss is None:
            return None
        absent = Ranges() if head.being_rewritten else await scanning.absent(log, stream, head)
        unreadable = head.seq - absent.count < head.messages
        # A small one in any case: NATS may have left a bad record that its counts do not show.
        if head.being_rewritten or unreadable or scanning.is_small(head):
            await self.inspector.save_marks()  # the rewritten stream ends at its last good message
            await repairing.rewrite(log, stream)
            head = await self.inspector.look(stream, by_tables=True)
            absent = await scanning.absent(log, stream, head)
        if (loss := inspection.loss) is None:
            return None
        revoked, review = await remedies.apply(log, self.sealer, loss, inspection.remembered)
        if await scanning.absent(log, stream, await log.head(stream)) != absent:
            raise Unavailable(f"The {stream.domain} stream has lost more meanwhile: accept again")
        if loss.tail:
            await repairing.rewind_reactors(log, stream, loss.tail.first - 1)
        accepted = LossAccepted(
            stream=stream.domain,
            sequences=str(loss.sequences),
            count=loss.sequences.count,
            unaided=unaided,
            revoked=revoked,
            review=review,
        )
        await _record(log, accepted, absent - inspection.removed)
        now = (await log.head(stream)).now
        after_all_marks = max(now, inspection.mark.time if inspection.mark else now) + INSTANT
        await repairing.begin_anew(log, stream, after_all_marks)
        await self.inspector.look(stream)
        logger.warning("loss accepted", loss=str(loss), unaided=unaided, revoked=len(revoked))
        return accepted

    async def accept_unsynced_tails(self, sync_interval: timedelta) -> None:
        """All of the losses or none, since any other shows that it was no mere power cut."""
        while True:
            for stream in self.log.streams:
                await self.inspector.loss_of(stream)
            if (losses := list(self.inspector.losses)) and all(
                self._is_unsynced_tail(stream, sync_interval) for stream in losses
            ):
                with suppress(Conflict):
                    await self._accept_all(losses, unaided=True)
            await asyncio.sleep(LOOK_SECONDS / 2)

    def _is_unsynced_tail(self, stream: Stream, sync_interval: timedelta) -> bool:
        inspection = self.inspector.inspections[stream]
        loss, end, remembered = inspection.loss, inspection.former_end, inspection.remembered
        if not (loss and loss.sequences and end and remembered.complete):
            return False
        ends = (each.former_end for each in self.inspector.inspections.values())
        last_alive = max(each.time for each in ends if each)
        began_at = remembered.first[0].time if remembered.first else end.time
        return is_unsynced_tail(loss, end.seq, began_at, last_alive, sync_interval)


async def _record(log: Log, accepted: LossAccepted, holes: Ranges) -> None:
    subject, ranges = loss_subject(accepted.stream), list(holes)
    events: list[Event] = [
        HolesAccepted(stream=accepted.stream, holes=tuple(ranges[at : at + _HOLES_AN_EVENT]))
        for at in range(0, len(ranges), _HOLES_AN_EVENT)
    ]
    cut = {"revoked": accepted.revoked[:_MAX_RECORDED], "review": accepted.review[:_MAX_RECORDED]}
    last = await log.last_on(INTEGRITY, subject)
    await log.append(
        subject, [*events, accepted.model_copy(update=cut)], expect=last.seq if last else 0
    )
