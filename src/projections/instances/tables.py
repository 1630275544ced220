"""Which bots are instances that are meant to be stopped, for the fleet's queries to join."""

from collections.abc import Sequence

from sqlalchemy import Boolean, Column

from ...core.log.events import Event, Recorded
from ...core.projecting.projection import Bytewise, Projection, Time
from ...core.projecting.writer import Writer
from ...events import instances

INSTANCES = Projection("instances", instances.INSTANCES, version=1)

managed = INSTANCES.table(
    "managed",
    Column("bot_id", Bytewise, primary_key=True),
    Column("stopped", Boolean, nullable=False),
    Column("since", Time, nullable=False),
)

_STOPPED: dict[type[Event], bool] = {
    instances.StopRequested: True,
    instances.DeleteRequested: True,
    instances.StartRequested: False,
    instances.RestartRequested: False,
    instances.InstanceRemoved: False,
}


@INSTANCES.fold
async def note_requests(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
    rows = {
        r.event.bot: {"bot_id": r.event.bot, "stopped": _STOPPED[type(r.event)], "since": r.time}
        for r in batch
        if type(r.event) in _STOPPED
    }
    await tables.save(managed, rows.values())
