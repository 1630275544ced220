from pydantic import BaseModel
from sqlalchemy import Column, Integer, Text

from botplane.events.fleet import FLEET, BotId, BotVersionChanged
from botplane.http.access import ADMIN
from botplane.http.endpoint import Routes
from botplane.http.plane import Plane
from botplane.projections.base import Projection
from botplane.projections.views import Views

UPGRADES = Projection("upgrades", FLEET, version=1)
upgrades = UPGRADES.table(
    "upgrades", Column("bot_id", Text, primary_key=True), Column("n", Integer)
)


@UPGRADES.fold
async def count(tables, batch):
    bot_ids = [r.event.bot_id for r in batch if isinstance(r.event, BotVersionChanged)]
    rows = await tables.load(upgrades, bot_ids)
    for bot_id in bot_ids:
        rows.setdefault(bot_id, {"bot_id": bot_id, "n": 0})["n"] += 1
    await tables.save(upgrades, rows.values())


async def upgrades_of(views: Views, bot_id: str) -> int:
    rows = await views.rows(upgrades.select().where(upgrades.c.bot_id == bot_id))
    return rows[0]["n"] if rows else 0


routes = Routes("Upgrades")


class Upgrades(BaseModel):
    count: int


@routes("GET", "/api/v1/bots/{bot_id}/upgrades", access=ADMIN)
async def get_upgrades(plane: Plane, bot_id: BotId) -> Upgrades:
    """Count a bot's changes of version."""
    return Upgrades(count=await upgrades_of(plane.views, bot_id))
