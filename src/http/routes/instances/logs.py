"""An instance's output, as server-sent events."""

import re
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from pydantic import BaseModel, Field
from starlette.requests import Request
from starlette.responses import Response

from ....core.errors import Failed
from ....core.log.sealing import masked
from ....events.instances import bot_key_purpose, key_purpose
from ....projections.instances.state import Instance
from ...access import ASSIGNED
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...errors import HttpError
from ...fields import Number
from ...plane import Plane
from ...streams import EventStream, require_capacity
from .context import InstancesContext
from .instances import INSTANCE, MISSING, find

routes = Routes("Instances", INSTANCES)

MAX_STREAMS = 200

_SHORTEST = 8  # anything shorter is a placeholder, and would be found in ordinary words


class LogsQuery(BaseModel):
    tail: int = Field(100, ge=0, le=100_000, description="How many earlier lines to send first")
    follow: bool = True


@routes(
    "GET",
    INSTANCE + "/logs",
    access=ASSIGNED,
    media_type="text/event-stream",
    also=MISSING | {429: "Too many streams are open", 500: "The orchestrator failed"},
)
async def stream_instance_logs(
    plane: Plane, request: Request, instance_id: Number, query: LogsQuery
) -> Response:
    """Send an instance's latest lines, and then each new one. Known keys are masked."""
    context, instance = plane[InstancesContext], await find(plane, instance_id)
    masks, limits = _Masks(plane, instance), {"logs": MAX_STREAMS}
    require_capacity(plane, limits)
    try:
        lines = await context.orchestrator.logs(
            instance.id, instance.name, query.tail, query.follow
        )
    except Failed as failure:
        raise HttpError(500, failure.message) from None

    if request.method == "HEAD":  # for which nothing is read, and so nothing would close them
        await lines.aclose()

    async def frames() -> AsyncGenerator[bytes]:
        with suppress(Failed):
            async with aclosing(lines):
                async for line in lines:
                    # A carriage return would end the field, and let a bot forge the next.
                    yield f"data: {masks.apply(line).replace(chr(13), ' ')}\n\n".encode()

    async def deleted() -> None:
        await context.registry.until(lambda state: instance.id not in state.by_id)

    try:
        return EventStream(plane, frames(), limits, until=deleted)
    except HttpError:
        await lines.aclose()
        raise


class _Masks:
    """Every key that the instance has or may have had, kept up to date while the stream lasts."""

    def __init__(self, plane: Plane, instance: Instance) -> None:
        self._plane = plane
        self._spec = instance.spec
        self._position = -1
        self._pattern: re.Pattern[str]

    def apply(self, line: str) -> str:
        if self._position != (position := self._plane[InstancesContext].registry.position):
            keys = sorted((key for key in self._keys() if len(key) >= _SHORTEST), key=len)
            self._pattern = re.compile("|".join(map(re.escape, reversed(keys))))  # longest first
            self._position = position
        return self._pattern.sub(lambda found: masked(found[0]), line)

    def _keys(self) -> set[str]:
        unseal, state = self._plane.sealer.unseal, self._plane[InstancesContext].registry.latest
        sealed = [*self._spec.overrides.items(), *state.keys_ever]
        own = [self._spec.bot_key]
        if now := state.by_id.get(self._spec.instance_id):
            own += [now.spec.bot_key, *now.earlier_keys.values()]
        return {
            *(unseal(text, bot_key_purpose(self._spec.bot_id)) for text in own),
            *(unseal(text, key_purpose(service)) for service, text in sealed),
        }
