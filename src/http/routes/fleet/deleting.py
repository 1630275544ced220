"""Deleting many bots at once. It needs no database."""

from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from pydantic import BaseModel, Field

from ....core.errors import Unavailable
from ....core.log.log import Log
from ....core.waiting import each_of, within
from ....events.fleet import FLEET, HEARTBEATS, bot_subject, heartbeat_subject, heartbeat_subjects
from ....projections.fleet.from_log import all_bots, matches
from ....projections.instances.registry import InstanceRegistry
from ....rules.fleet import deleting as rules
from ...access import ADMIN
from ...endpoint import NoQuery, Routes
from ...plane import NotYetVisible, Plane
from .bots import MISSING, STORED
from .context import FleetContext

routes = Routes("Fleet")

NAMED = 1000

_AT_ONCE = 4
_REMOVING_SECONDS = 2


class Deleted(BaseModel):
    dry_run: bool
    total: int = Field(description="How many bots were deleted, or would be")
    skipped: int = Field(description="How many were left out, being managed instances")
    bot_ids: list[str] = Field(description=f"The first {NAMED} of `total`, by id")


@routes(
    "POST",
    "/api/v1/fleet/delete",
    access=ADMIN,
    also=STORED | MISSING | {409: "A bot in `bot_ids` is a managed instance"},
)
async def delete_bots(plane: Plane, query: NoQuery, body: rules.Deletion) -> Deleted:
    """Delete many bots, with their keys and heartbeats. A newer heartbeat brings one back."""
    log, fleet, instances = plane.log, plane[FleetContext], plane[InstanceRegistry]
    bots, head = fleet.bots, await log.head(HEARTBEATS)
    listed = await all_bots(log, bots, instances, fleet.stale_after, datetime.now(UTC))
    managed = {each.name: each for each in instances.latest.by_id.values()}
    chosen = rules.choose(body, listed, bots.of, managed, matches)
    bot_ids = [bot.bot_id for bot in chosen.doomed]
    if bot_ids and not body.dry_run:
        until = head.last_time if head.messages else None
        deletions = {
            bot_subject(bot.bot_id): partial(rules.delete, bot, bots.of(bot.bot_id).life, until)
            for bot in chosen.doomed
        }
        await plane.runner.execute_each(bots, deletions)
        with suppress(TimeoutError, Unavailable):  # no read shows them, so the rest can go later
            await within(_REMOVING_SECONDS, _remove_samples(log, bot_ids, head.seq))
        try:
            await bots.catch_up()
            await plane.views.show(FLEET, bots.position)
        except Unavailable as cause:
            raise NotYetVisible(cause) from None
    return Deleted(
        dry_run=body.dry_run,
        total=len(bot_ids),
        skipped=len(chosen.managed),
        bot_ids=bot_ids[:NAMED],
    )


async def _remove_samples(log: Log, bot_ids: list[str], through: int) -> None:
    subjects = (subject for bot_id in bot_ids for subject in _own_subjects(bot_id))
    await each_of(subjects, lambda each: log.purge(HEARTBEATS, each, through), at_once=_AT_ONCE)


def _own_subjects(bot_id: str) -> list[str]:
    """Spelled plainly, the id `%41` is also a subject of the bot `A`."""
    return [heartbeat_subject(bot_id)] if "%" in bot_id else heartbeat_subjects(bot_id)
