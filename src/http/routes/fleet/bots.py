"""The fleet: heartbeats in, bots out, and their names and keys."""

from pydantic import BaseModel, ConfigDict, Field

from ....core.log.events import added
from ....core.log.inputs import Instant
from ....core.projecting import journal
from ....core.projecting.journal import Entry
from ....events.fleet import (
    DEFAULT_SCOPES,
    HEARTBEATS,
    BotId,
    Heartbeat,
    KeyScope,
    bot_subject,
    heartbeat_subject,
    new_key,
)
from ....projections.commands.delivery import Delivery
from ....projections.fleet import queries
from ....projections.fleet.answers import (
    Bot,
    BotFilter,
    BotHealth,
    BotStatus,
    HealthFilter,
    Summary,
)
from ....projections.fleet.registry import BotRegistry
from ....projections.fleet.state import BotState
from ....rules.fleet import bots as rules
from ...access import ADMIN, HEARTBEAT
from ...credentials import Principal
from ...dialects import FLEET
from ...endpoint import Accepted, Page, Paging, Routes
from ...errors import HttpError
from ...fields import Scopes
from ...plane import Plane
from ..instances.context import InstancesContext
from .admission import FULL, Admission
from .context import FleetContext

routes = Routes("Fleet")

STORED = {202: "Stored, but not yet visible"}
MISSING = {404: "No such bot"}


@routes("POST", "/ingest/heartbeat", access=HEARTBEAT, status=202, also=FULL, quiet=True)
async def accept_heartbeat(plane: Plane, principal: Principal, body: Heartbeat) -> Accepted:
    """Store a heartbeat. The answer comes once it is on disk."""
    if not principal.speaks_for(body.bot_id):
        raise HttpError(403, "This key belongs to another bot")
    await plane[Admission].require_room(body.bot_id)
    await plane.log.publish(heartbeat_subject(body.bot_id), body.encode())
    return Accepted()


class BotsQuery(BotFilter):
    page: int = Field(1, ge=1)
    page_size: int = Field(50, ge=1, le=200)


class Bots(BaseModel):
    page: int
    page_size: int
    total: int
    items: list[BotStatus]


@routes("GET", "/bots", access=ADMIN, dialect=FLEET, quiet=True)
async def list_bots(plane: Plane, query: BotsQuery) -> Bots:
    """List the bots, ordered by id unless `sort` says otherwise."""
    offset = (query.page - 1) * query.page_size
    items, total = await queries.list_bots(
        plane.views, query, plane[FleetContext].moment(), query.page_size, offset
    )
    return Bots(page=query.page, page_size=query.page_size, total=total, items=items)


class HealthQuery(HealthFilter, Paging):
    pass


@routes("GET", "/api/v1/bots", access=ADMIN, quiet=True)
async def list_bots_with_health(plane: Plane, query: HealthQuery) -> Page[BotHealth]:
    """List the bots with their health, ordered by id unless `sort` says otherwise."""
    moment = plane[FleetContext].moment()
    return query.of(
        *await queries.list_health(plane.views, query, moment, query.limit, query.offset)
    )


@routes("GET", "/api/v1/fleet/summary", access=ADMIN, quiet=True)
async def summarize_fleet(plane: Plane) -> Summary:
    """Count the bots by state and by health."""
    return await queries.summarize(plane.views, plane[FleetContext].moment())


@routes("GET", "/api/v1/bots/{bot_id}", access=ADMIN, also=MISSING)
async def get_bot(plane: Plane, bot_id: BotId) -> Bot:
    """Show one bot, with its metadata and clock skew."""
    if bot := await queries.find_bot(plane.views, bot_id, plane[FleetContext].moment()):
        bot.delivery_problem = await plane[Delivery].problem(bot_id)
        return bot
    raise rules.NoSuchBot


@routes("PUT", "/api/v1/bots/{bot_id}", access=ADMIN, also=STORED)
async def register_bot(plane: Plane, bot_id: BotId, body: rules.Naming) -> Bot:
    """Register or rename a bot. These names win over those in its heartbeats."""
    await plane.execute(
        plane[BotRegistry], bot_subject(bot_id), lambda bot: rules.register(bot, bot_id, body)
    )
    return await get_bot(plane, bot_id)


@routes(
    "DELETE",
    "/api/v1/bots/{bot_id}",
    access=ADMIN,
    status=204,
    also=STORED | MISSING | {409: "It is a managed instance"},
)
async def delete_bot(plane: Plane, bot_id: BotId) -> None:
    """Delete a bot and revoke its keys. A newer heartbeat brings it back."""
    if instance := (await plane[InstancesContext].registry.current()).named(bot_id):
        raise rules.IsManaged(instance)
    heard_at = await queries.unrecorded_heartbeat(plane.views, plane[BotRegistry], bot_id)
    head = await plane.log.head(HEARTBEATS)
    until = head.last_time if head.messages else None
    await plane.execute(
        plane[BotRegistry],
        bot_subject(bot_id),
        lambda bot: rules.delete(bot, bot_id, heard_at, until),
    )


@routes("GET", "/api/v1/bots/{bot_id}/timeline", access=ADMIN, also=MISSING)
async def get_timeline(plane: Plane, bot_id: BotId, query: Paging) -> Page[Entry]:
    """List a bot's events across all domains, newest first. They outlast its deletion."""
    entries, total = await journal.timeline(plane.views, bot_id, query.limit, query.offset)
    if not total:
        await get_bot(plane, bot_id)
    return query.of(entries, total)


class KeyRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")  # a misspelt `scopes` must not give the default

    scopes: Scopes = list(DEFAULT_SCOPES)


class NewKey(BaseModel):
    id: str
    api_key: str
    scopes: list[KeyScope] | None = added("If the request gave any")


class Key(BaseModel):
    id: str
    created_at: Instant
    scopes: tuple[KeyScope, ...]


@routes(
    "POST",
    "/api/v1/bots/{bot_id}/keys",
    access=ADMIN,
    status=201,
    also=MISSING | {409: "The bot has too many keys"},
)
async def issue_key(plane: Plane, bot_id: BotId, body: KeyRequest) -> NewKey:
    """Give a bot a key of its own. It is shown this once."""
    heard_at = await queries.unrecorded_heartbeat(plane.views, plane[BotRegistry], bot_id)
    key_id, key = new_key()
    await plane.record(
        plane[BotRegistry],
        bot_subject(bot_id),
        lambda bot: rules.issue_key(bot, bot_id, heard_at, key_id, key, body.scopes),
    )
    return NewKey(id=key_id, api_key=key, scopes=body.scopes if body.model_fields_set else None)


@routes("GET", "/api/v1/bots/{bot_id}/keys", access=ADMIN, also=MISSING)
async def list_keys(plane: Plane, bot_id: BotId, query: Paging) -> Page[Key]:
    """List a bot's working keys, oldest first."""
    bot = await existing_bot(plane, bot_id)
    return query.cut([Key(id=k.id, created_at=k.created_at, scopes=k.scopes) for k in bot.keys])


@routes(
    "DELETE",
    "/api/v1/bots/{bot_id}/keys/{key_id}",
    access=ADMIN,
    status=204,
    also={404: "No such key"},
)
async def revoke_key(plane: Plane, bot_id: BotId, key_id: str) -> None:
    """Revoke a key. The next request that presents it is refused."""
    await plane.record(
        plane[BotRegistry], bot_subject(bot_id), lambda bot: rules.revoke_key(bot, bot_id, key_id)
    )


async def existing_bot(plane: Plane, bot_id: str) -> BotState:
    if not await queries.is_listed(plane.views, plane[BotRegistry], bot_id):
        raise rules.NoSuchBot
    return plane[BotRegistry].known(bot_subject(bot_id))[0]
