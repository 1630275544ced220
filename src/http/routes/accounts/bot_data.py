"""The bot data contract: a bot loads its accounts, and saves its state."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError
from starlette.responses import Response

from ....core.errors import Refused
from ....core.log import exact, inputs
from ....core.log.inputs import AS_LOWER
from ....events.accounts import TickerState
from ....projections.accounts.bot_data import BotData, Camel, bot_data
from ....projections.accounts.registry import AccountRegistry
from ....projections.accounts.tables import saved_states
from ....projections.fleet.registry import BotRegistry
from ....rules.accounts import StateOwner
from ...access import OWN_KEY, PUBLIC
from ...dialects import BOT_DATA
from ...endpoint import Routes
from ...errors import HttpError
from ...offloading import in_thread_if_large
from ...plane import Plane
from ...storing import STORAGE_REFUSALS
from .saving import StateSaver

routes = Routes("Bot data", BOT_DATA)

MAX_STATES = 1000
REFUSALS = {400: "Not a slug", 404: "No such bot"}


@routes("GET", "/api/bots", access=PUBLIC, status=400)
async def get_without_slug() -> Response:
    """Say that the slug is missing."""
    raise HttpError(400, "Bot slug is required")


@routes("GET", "/api/bots/{slug}", access=OWN_KEY, also=REFUSALS, quiet=True)
async def get_bot_data(plane: Plane, slug: str) -> BotData | Response:
    """Give a bot its connected accounts with an active subscription, and its saved state."""
    life = await plane[BotRegistry].life_of(slug)
    live = [
        subscribed
        for subscribed in await plane[AccountRegistry].subscribed(slug, life)
        if subscribed.live
    ]
    tickers = [
        ticker.id for subscribed in live for ticker in subscribed.subscription.tickers.values()
    ]
    return _answer(bot_data(slug, life, live, await saved_states(plane.views, tickers)))


class States(BaseModel):
    states: list[Any] = Field(
        max_length=MAX_STATES, description="Each `{accountId, tickerId, state}`"
    )


class StateItem(Camel):
    account_id: Annotated[str, AS_LOWER]
    ticker_id: Annotated[str, AS_LOWER]
    state: dict[str, Any]


class SaveSummary(BaseModel):
    total: int
    succeeded: int
    failed: int


class SavedItem(BaseModel):
    status: Literal["success"]
    data: StateItem


class FailedItem(BaseModel):
    status: Literal["error"]
    error: str


class SavedStates(BaseModel):
    success: bool = Field(description="Whether every item was saved")
    summary: SaveSummary
    results: list[SavedItem | FailedItem]


@routes(
    "POST", "/api/bots/{slug}/state", access=OWN_KEY, also=REFUSALS | STORAGE_REFUSALS, quiet=True
)
async def save_bot_state(
    plane: Plane, slug: str, body: States, raw: bytes
) -> SavedStates | Response:
    """Save states, each in place of the last for its account and ticker. Each fails alone."""
    life = await plane[BotRegistry].life_of(slug)
    saveable = StateOwner(await plane[AccountRegistry].subscribed(slug, life))
    states, answer = await in_thread_if_large(raw, lambda: _sift(saveable, body, raw))
    if states:
        await plane[StateSaver].save(slug, states)
    return _answer(answer)


def _sift(saveable: StateOwner, body: States, raw: bytes) -> tuple[list[TickerState], str]:
    """The states that may be saved, and `SavedStates` as JSON for when they have been."""
    states, results = [], list[dict[str, Any]]()
    for given, as_spelled in zip(body.states, exact.loads(raw)["states"], strict=True):
        try:
            if not isinstance(given, dict):
                raise Refused("An item must be an object with accountId, tickerId and state")
            item = StateItem.model_validate(given)  # its values were checked with the whole body
            state = exact.dumps(as_spelled["state"])
            states.append(saveable.save(item.account_id, item.ticker_id, state))
        except ValidationError as error:
            results.append({"status": "error", "error": str(inputs.explain(error))})
        except Refused as error:
            results.append({"status": "error", "error": str(error)})
        else:
            ids = {"accountId": item.account_id, "tickerId": item.ticker_id}
            results.append({"status": "success", "data": ids | {"state": exact.Verbatim(state)}})
    failed = sum(result["status"] == "error" for result in results)
    summary = {"total": len(results), "succeeded": len(results) - failed, "failed": failed}
    return states, exact.dumps({"success": not failed, "summary": summary, "results": results})


def _answer(text: str) -> Response:
    return Response(text, headers={"Cache-Control": "no-store"}, media_type="application/json")
