"""What a fold may do to its tables: read, write and delete whole sets of rows by key."""

from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any

from pydantic_core import to_json
from sqlalchemy import JSON, Column, CursorResult, Executable, Table, any_, bindparam
from sqlalchemy.dialects import postgresql
from sqlalchemy.ext.asyncio import AsyncConnection

Row = dict[str, Any]

_DIALECT = postgresql.dialect()  # type: ignore[no-untyped-call]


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
        (key,) = table.primary_key
        found = await self.execute(table.select().where(among(key, keys)))
        return {row[key.name]: dict(row) for row in found.mappings()}

    async def delete(self, table: Table, keys: Iterable[Any]) -> None:
        (key,) = table.primary_key
        await self.execute(table.delete().where(among(key, keys)))

    async def save(self, table: Table, rows: Collection[Row]) -> None:
        """Insert or replace whole rows, in one statement. No two may share a key."""
        if not rows:
            return
        arrays = tuple(_values(column, rows) for column in table.columns)
        await self.connection.exec_driver_sql(_upsert(table, self.schema), arrays)


def among(column: Column[Any], values: Iterable[Any]) -> Any:
    """`column IN values` as one array parameter, since Postgres takes only 32,767 of them."""
    return column == any_(bindparam(None, list(values), postgresql.ARRAY(_base_type(column))))


def _base_type(column: Column[Any]) -> Any:
    collated = getattr(column.type, "collation", None)
    return type(column.type)() if collated else column.type


def _values(column: Column[Any], rows: Collection[Row]) -> list[Any]:
    name = column.name
    values = [row[name] for row in rows]
    if isinstance(column.type, JSON):
        return [None if value is None else to_json(value).decode() for value in values]
    return values


@cache
def _upsert(table: Table, schema: str) -> str:
    names = [f'"{column.name}"' for column in table.columns]
    keys = [f'"{column.name}"' for column in table.primary_key]
    arrays = [
        f"${number}::{_base_type(column).compile(_DIALECT)}[]"
        for number, column in enumerate(table.columns, 1)
    ]
    changes = ", ".join(f"{name} = excluded.{name}" for name in names if name not in keys)
    return (
        f'INSERT INTO "{schema}"."{table.name}" ({", ".join(names)}) '
        f"SELECT * FROM unnest({', '.join(arrays)}) ON CONFLICT ({', '.join(keys)}) "
        + (f"DO UPDATE SET {changes}" if changes else "DO NOTHING")
    )
