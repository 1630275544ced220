"""What the signals routes share."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import Field

from ....core.errors import NotFound
from ....core.log.inputs import AS_LOWER
from ...access import OWN_SIGNALS, READ_SIGNALS
from ...endpoint import Handler, Paging, Routes

T = TypeVar("T")

Id = Annotated[str, AS_LOWER]


class ShortPaging(Paging):
    limit: int = Field(50, ge=1, le=100)


def found(thing: T | None, name: str) -> T:
    if thing is None:
        raise NotFound(f"{name} not found")
    return thing


def readable(routes: Routes, method: str, path: str, **how: Any) -> Callable[[Handler], Handler]:
    """Declares the contract's route, which is internal, and its twin for a bot at any address.

    On both, the handler must show a bot's key only that bot's signals.
    """
    internal = routes(method, f"/api/v1{path}", access=READ_SIGNALS, **how)
    own = routes(method, f"/api/v1/bot{path}", access=OWN_SIGNALS, **how)
    return lambda handler: own(internal(handler))
