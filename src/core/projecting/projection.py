"""A projection: tables, and the fold that fills them from one stream."""

from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any

from sqlalchemy import BigInteger, Column, DateTime, Index, MetaData, Table, Text
from sqlalchemy.schema import SchemaItem

from ..log.events import Recorded, Stream
from .writer import Writer

Fold = Callable[[Writer, Sequence[Recorded[Any]]], Awaitable[None]]

Time = DateTime(timezone=True)
Bytewise = Text(collation="C")


class Projection:
    """Lives in a Postgres schema of its own, with its checkpoint and its rejected messages.

    A fold uses nothing but its events and its tables: no clock, no randomness, no outside call.
    After any change to tables or fold, raise `version`: the new one is built beside the old.

    On a stream of samples, every table needs the `seq` and `subject` of each row's message.
    `only_latest_by` promises that of the events with one key, only the last affects the tables.
    """

    def __init__(
        self,
        name: str,
        stream: Stream,
        *,
        version: int,
        only_latest_by: Callable[[Any], Hashable] | None = None,
    ) -> None:
        self.name = name
        self.stream = stream
        self.version = version
        self.only_latest_by = only_latest_by
        self.schema = f"botplane_{name}_v{version}"
        self.metadata = MetaData(schema=self.schema)
        self.apply: Fold
        self.checkpoint = self.table(
            "checkpoint",
            Column("origin", Text, primary_key=True),
            Column("position", BigInteger, nullable=False),
            Column("error", Text),
        )
        self.rejected = self.table(
            "rejected",
            Column("seq", BigInteger, primary_key=True, autoincrement=False),
            Column("time", Time, nullable=False),
            Column("subject", Bytewise, nullable=False),
            Column("reason", Text, nullable=False),
            Index("rejected_by_subject", "subject", "seq"),
        )

    def table(self, name: str, *columns: SchemaItem) -> Table:
        return Table(name, self.metadata, *columns)

    def fold(self, function: Fold) -> Fold:
        """Decorates the function that applies a batch of events."""
        self.apply = function
        return function

    @property
    def earlier_schemas(self) -> list[str]:
        return [f"botplane_{self.name}_v{version}" for version in range(1, self.version)]

    @property
    def data_tables(self) -> list[Table]:
        return [table for table in self.metadata.sorted_tables if table is not self.checkpoint]
