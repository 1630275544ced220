"""Signals from senders that can set no header, such as TradingView."""

from datetime import UTC, datetime

from starlette.requests import Request

from ....rules.signals import webhooks as rules
from ...access import HOOK_KEY
from ...credentials import Principal
from ...dialects import SIGNALS
from ...endpoint import Routes
from ...plane import Plane
from ...submitting import BotSignal, Submissions
from .signals import SUBMITTING, Enqueued, key_in_header

routes = Routes("Webhooks", SIGNALS, prefixes=("/hooks",))


@routes("POST", "/hooks/{key}/signal", access=HOOK_KEY, read=rules.read, **SUBMITTING)
async def submit_webhook(
    plane: Plane, principal: Principal, request: Request, key: str, body: rules.Webhook
) -> Enqueued:
    """Submit a signal as the bot whose key is in the path. The body is JSON, whatever its type."""
    assert principal.bot_id
    signal = BotSignal(**rules.signal_fields(body, datetime.now(UTC)))
    event = await plane[Submissions].from_bot(
        principal.bot_id, signal, key_in_header(request), timed=body.timed
    )
    return Enqueued(event_id=event.event_id, received_at=event.at)
