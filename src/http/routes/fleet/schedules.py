"""Schedules, for bots that run now and then."""

from pydantic import Field

from ....core.log.inputs import Instant
from ....events.fleet import BotId, Schedule, bot_subject
from ....projections.fleet import queries
from ....projections.fleet.registry import BotRegistry
from ....rules.fleet import schedules as rules
from ...access import ADMIN
from ...endpoint import Routes
from ...plane import Plane
from .bots import MISSING, existing_bot

routes = Routes("Fleet")

PATH = "/api/v1/bots/{bot_id}/schedule"
NONE = {404: "No such bot, or it has no schedule"}


class BotSchedule(Schedule):
    bot_id: str
    since: Instant = Field(description="Nothing was due before this")
    suspended: bool = Field(description="Whether an operator has stopped the bot")


@routes("GET", PATH, access=ADMIN, also=NONE)
async def get_schedule(plane: Plane, bot_id: BotId) -> BotSchedule:
    """Show when a bot is due to report."""
    bot = await existing_bot(plane, bot_id)
    if not (bot.schedule and bot.scheduled_at):
        raise rules.NoSchedule
    suspended = bot.suspended_at is not None
    return BotSchedule(
        **dict(bot.schedule), bot_id=bot_id, since=bot.scheduled_at, suspended=suspended
    )


@routes("PUT", PATH, access=ADMIN, also=MISSING)
async def put_schedule(plane: Plane, bot_id: BotId, body: rules.NewSchedule) -> BotSchedule:
    """Say when a bot is due to report, in place of the fleet's threshold."""
    bots, schedule = plane[BotRegistry], body.complete()
    heard_at = await queries.unrecorded_heartbeat(plane.views, bots, bot_id)
    await plane.record(
        bots, bot_subject(bot_id), lambda b: rules.put(b, bot_id, heard_at, schedule)
    )
    return await get_schedule(plane, bot_id)


@routes("DELETE", PATH, access=ADMIN, status=204, also=NONE)
async def delete_schedule(plane: Plane, bot_id: BotId) -> None:
    """Hold a bot to the fleet's threshold again."""
    await existing_bot(plane, bot_id)
    await plane.record(plane[BotRegistry], bot_subject(bot_id), lambda b: rules.delete(b, bot_id))
