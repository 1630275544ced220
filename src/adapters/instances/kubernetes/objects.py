"""Changes to single objects. Each is decided on a fresh read, and again if it loses a race."""

from collections.abc import Awaitable, Callable

from ....core.errors import Failed
from .api import Api
from .drift import corrected
from .failures import Refused
from .labels import ID, MANAGER, Manifest, belongs, label, terminating

TRIES = 4


async def ensure(api: Api, id: int, wanted: Manifest) -> None:
    kind, name = wanted["kind"], wanted["metadata"]["name"]

    async def change(live: Manifest | None) -> None:
        if live is None:
            await api.create(wanted)
        elif not belongs(live, id):
            raise Failed("not_ours", f"{kind} {name} already exists and {_whose(live)}")
        elif terminating(live):
            raise Failed("terminating", f"{kind} {name} is still terminating")
        elif (better := corrected(live, wanted)) != live:
            await api.update(better)

    await _decide(api, kind, name, change)


async def scale_to_zero(api: Api, id: int, name: str) -> None:
    async def change(live: Manifest | None) -> None:
        if live and belongs(live, id) and live["spec"].get("replicas"):
            await api.update({**live, "spec": {**live["spec"], "replicas": 0}})

    await _decide(api, "Deployment", name, change)


async def discard(api: Api, id: int, kind: str, name: str) -> bool:
    """True if the instance no longer has it. Another's object of that name is left alone."""

    async def change(live: Manifest | None) -> None:
        if live and belongs(live, id) and not terminating(live):
            await api.delete(live)

    live = await _decide(api, kind, name, change) and await api.get(kind, name)
    return not (live and belongs(live, id))


async def _decide(
    api: Api, kind: str, name: str, change: Callable[[Manifest | None], Awaitable[None]]
) -> Manifest | None:
    """The object as it was before the change."""
    tries = TRIES
    while True:
        live = await api.get(kind, name)
        try:
            await change(live)
        except Refused as refusal:
            tries -= 1
            raced = refusal.status == 409 or (refusal.status == 404 and live)
            if not (raced and tries):
                raise
        else:
            return live


def _whose(live: Manifest) -> str:
    if label(live, MANAGER) == "botplane":
        return f"belongs to another instance (id {label(live, ID)})"
    return "is not managed by botplane"
