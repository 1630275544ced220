"""What the signals routes share."""

from typing import Annotated, TypeVar

from pydantic import Field

from ....core.errors import NotFound
from ....core.log.inputs import AS_LOWER
from ...endpoint import Paging

T = TypeVar("T")

Id = Annotated[str, AS_LOWER]


class ShortPaging(Paging):
    limit: int = Field(50, ge=1, le=100)


def found(thing: T | None, name: str) -> T:
    if thing is None:
        raise NotFound(f"{name} not found")
    return thing
