"""What `botplane check` finds."""

from pydantic import BaseModel, Field

from ...core.log.damage import Loss, LostEvent
from ...core.log.ranges import Range
from ...core.projecting.database import DatabaseUnavailable
from ...core.projecting.evidence import Remembered
from .inspector import Inspector

_MAX_RANGES = 1000


class DamagedStream(BaseModel):
    stream: str
    problem: str
    count: int = Field(description="How many sequences are lost")
    sequences: list[Range] = Field(description=f"First and last of each run, up to {_MAX_RANGES}")
    remembered: dict[str, int] = Field(description="How many of each type the tables show")
    events: list[LostEvent] = Field(description="The first of those")


class Report(BaseModel):
    whole: bool
    streams: int = Field(description="How many were checked")
    compared_with_tables: bool = Field(description="False if Postgres is away")
    damaged: list[DamagedStream]


async def check(inspector: Inspector) -> Report:
    """Read every lasting stream, and compare it with the marks and the tables."""
    lasting = [each for each in inspector.inspections if not each.samples_per_subject]
    compared = True
    for stream in lasting:
        await inspector.scan(stream)
        try:
            await inspector.look(stream, by_tables=compared)
        except DatabaseUnavailable:
            compared = False
            await inspector.look(stream)
    inspections = (inspector.inspections[stream] for stream in lasting)
    damaged = [_describe(each.loss, each.remembered) for each in inspections if each.loss]
    return Report(
        whole=not damaged, streams=len(lasting), compared_with_tables=compared, damaged=damaged
    )


def _describe(loss: Loss, remembered: Remembered) -> DamagedStream:
    return DamagedStream(
        stream=loss.stream.domain,
        problem=str(loss),
        count=loss.sequences.count,
        sequences=list(loss.sequences)[:_MAX_RANGES],
        remembered=remembered.types,
        events=list(remembered.first),
    )
