"""Repairs the streams of samples unaided, since the next sample makes up for a lost one."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

import structlog

from ...core.errors import Conflict
from ...core.log import repairing, scanning
from ...core.log.events import Stream
from ...core.log.log import Log
from ...core.log.marks import INSTANT
from ...projections.integrity.inspector import LOOK_SECONDS, Inspector

logger = structlog.get_logger()


@dataclass(frozen=True)
class SampleRepairer:
    log: Log
    inspector: Inspector
    small_ones_done: asyncio.Event = field(default_factory=asyncio.Event)
    """A start waits for it, since a stream takes no messages while it is rewritten."""

    async def rewrite_unreadable(self) -> None:
        """When such a sample is due to be pushed out, NATS stops taking the stream's messages."""
        streams = [stream for stream in self.log.declared if stream.samples_per_subject]
        while True:
            connection = self.log.connection  # a new one may be to a server that has restarted
            for stream in sorted(streams, key=lambda stream: not stream.internal):
                if not scanning.is_small(await self.log.head(stream)):
                    self.small_ones_done.set()
                busy = Conflict("Another worker is at it")
                with suppress(Conflict):
                    if await self._needs_rewriting(stream):
                        async with connection.alone(f"botplane.repairing.{stream.domain}", busy):
                            await repairing.rewrite(self.log, stream)
                        logger.warning("unreadable samples dropped", stream=stream.domain)
            self.small_ones_done.set()
            await connection.lost()

    async def _needs_rewriting(self, stream: Stream) -> bool:
        unfinished = (await self.log.head(stream)).being_rewritten
        return unfinished or await scanning.has_unreadable_samples(self.log, stream)

    async def void_positions(self) -> None:
        """Or their readers would pass over the samples that take the sequences of a lost tail."""
        while True:
            for stream, inspection in self.inspector.inspections.items():
                if stream.samples_per_subject and inspection.loss:
                    head = await self.inspector.look(stream)
                    if (loss := inspection.loss) and inspection.mark and not head.being_rewritten:
                        at = max(head.now, inspection.mark.time) + INSTANT
                        await repairing.begin_anew(self.log, stream, at)
                        await self.inspector.look(stream)
                        logger.warning("samples lost", loss=str(loss))
            await asyncio.sleep(LOOK_SECONDS / 4)
