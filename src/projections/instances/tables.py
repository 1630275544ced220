"""Which bots are instances that are stopped, for the fleet's queries to join."""

from collections.abc import Sequence

from sqlalchemy import Boolean, Column

from ...core.log.events import Event, Recorded
from ...core.projecting.projection import Bytewise, Projection, Time
from ...core.projecting.writer import Writer
from ...events import instances

INSTANCES = Projection("instances", instances.INSTANCES, version=2)

managed = INSTANCES.table(
    "managed",
    Column("bot_id", Bytewise, primary_key=True),
    Column("stopped", Boolean, nullable=False),
    Column("since", Time, nullable=False),
)


@INSTANCES.fold
async def note_requests(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
    rows = {
        r.event.bot: {"bot_id": r.event.bot, "stopped": stopped, "since": r.time}
        for r in batch
        if (stopped := _is_stopped(r.event)) is not None
    }
    await tables.save(managed, rows.values())


def _is_stopped(event: Event) -> bool | None:
    """None if the event does not say. A stop with a grace counts once the process is gone."""
    match event:
        case instances.StopRequested(grace_until=None) | instances.DeleteRequested():
            return True
        case instances.InstanceObserved(status="stopped"):
            return True
        case instances.RunRequest() | instances.InstanceRemoved():
            return False
        case instances.InstanceObserved(status="running"):
            return False
    return None
