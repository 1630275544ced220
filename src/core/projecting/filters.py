"""From the parameters of a list to the conditions of its query."""

from collections.abc import Collection
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import ColumnCollection, ColumnElement

from ..log.inputs import QueryInstant


def equal(
    columns: ColumnCollection[str, Any], wanted: BaseModel, *, but: Collection[str] = ()
) -> list[ColumnElement[bool]]:
    """Each field that is given, and is named after a column, must equal it."""
    given = ((name, value) for name, value in wanted if value is not None and name not in but)
    return [columns[name] == value for name, value in given if name in columns]


class Period(BaseModel):
    since: QueryInstant | None = Field(None, description="Only what came after this time")
    until: QueryInstant | None = Field(None, description="Only what came before this time")

    def holds(self, time: ColumnElement[Any]) -> list[ColumnElement[bool]]:
        after = [time > self.since] if self.since else []
        return [*after, time < self.until] if self.until else after
