"""What a fold may do to its tables: read, write and delete whole sets of rows by key."""

from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any

from pydantic_core import to_json
from sqlalchemy import (
    ARRAY,
    Column,
    ColumnElement,
    CursorResult,
    Executable,
    Table,
    any_,
    bindparam,
)
from sqlalchemy.ext.asyncio import AsyncConnection

from ..log.selection import Pruned

Row = dict[str, Any]


class Writer:
    """Sends a projection's statements to one copy of its tables: the live one, or a rebuild's."""

    def __init__(self, connection: AsyncConnection, declared_schema: str, schema: str) -> None:
        self.connection = connection
        self.schema = schema
        self._options = {"schema_translate_map": {declared_schema: schema}}

    async def execute(
        self, statement: Executable, parameters: Mapping[str, Any] | None = None
    ) -> CursorResult[Any]:
        return await self.connection.execute(statement, parameters, execution_options=self._options)

    async def load(self, table: Table, keys: Iterable[Any]) -> dict[Any, Row]:
        """The rows that exist among `keys`, for a table whose key is one column."""
        if not (keys := list(keys)):
            return {}
        (key,) = table.primary_key
        found = await self.execute(table.select().where(among(key, keys)))
        names = list(map(str, found.keys()))  # SQLAlchemy's kind of text is slow to write as JSON
        rows = (dict(zip(names, row, strict=True)) for row in found)
        return {row[key.name]: row for row in rows}

    async def delete(self, table: Table, keys: Iterable[Any]) -> None:
        (key,) = table.primary_key
        await self.execute(table.delete().where(among(key, keys)))

    async def prune(self, table: Table, record: Pruned) -> None:
        """Delete the rows whose `seq` is that of a message which the record names."""
        await self.execute(table.delete().where(among(table.c.seq, record.removes.each())))

    async def save(self, table: Table, rows: Collection[Row]) -> None:
        """Insert or replace whole rows: a column left out is null. No two may share a key."""
        if not rows:
            return
        await self.connection.exec_driver_sql(
            _upsert(table, self.schema), (to_json(list(rows)).decode(),)
        )


def among(column: Column[Any], values: Iterable[Any]) -> ColumnElement[bool]:
    """`column IN values` as one array parameter, since Postgres takes only 32,767 of them."""
    return column == any_(bindparam(None, list(values), ARRAY(type(column.type)())))


@cache
def _upsert(table: Table, schema: str) -> str:
    """Rows travel as one JSON text, which costs Python a tenth of what arrays of values do."""
    name = f'"{schema}"."{table.name}"'
    keys = [f'"{column.name}"' for column in table.primary_key]
    others = [f'"{column.name}"' for column in table.columns if not column.primary_key]
    changes = ", ".join(f"{column} = excluded.{column}" for column in others)
    return (
        f"INSERT INTO {name} SELECT * FROM json_populate_recordset(NULL::{name}, $1::text::json) "
        f"ON CONFLICT ({', '.join(keys)}) DO " + (f"UPDATE SET {changes}" if others else "NOTHING")
    )
