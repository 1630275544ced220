"""The log as people browse it: redacted events, a bot's timeline, and rejected messages."""

from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from functools import cache, partial, reduce
from operator import add
from typing import Any, NamedTuple

from pydantic import BaseModel, Field
from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Index,
    Table,
    Text,
    func,
    literal,
    select,
    text,
    union,
    union_all,
)

from ..errors import Invalid, Unavailable, UnknownEvent
from ..log.actors import BOT_PREFIX, bot_actor
from ..log.events import Event, Recorded, Stream
from ..log.inputs import Instant
from ..log.log import Log
from ..log.selection import Pruned
from .projection import Bytewise, Projection, Time
from .views import MAX_OFFSET, Views
from .writer import Writer

MAX_SAMPLES_BROWSED = 10_000


class Entry(BaseModel):
    domain: str
    seq: int = Field(description="Its place in its domain's stream")
    time: Instant = Field(description="When NATS stored it")
    type: str
    subject: str
    bot_id: str | None
    actor: str | None = Field(description="Who caused it. Null if botplane did, or it is not known")
    data: dict[str, Any]

    @classmethod
    def of(cls, stream: Stream, recorded: Recorded[Event]) -> "Entry":
        return cls(domain=stream.domain, **_row(recorded) | {"actor": _actor(stream, recorded)})


class Wanted(NamedTuple):
    """What an entry must have. None is anything."""

    bot_id: str | None = None
    type: str | None = None
    actor: str | None = None

    def matches(self, stream: Stream, recorded: Recorded[Event]) -> bool:
        return (
            (not self.bot_id or self.bot_id == recorded.event.bot)
            and (not self.type or self.type == recorded.event.type_name)
            and (not self.actor or self.actor == _actor(stream, recorded))
        )


class Rejected(BaseModel):
    domain: str
    seq: int
    time: Instant
    subject: str
    reason: str


def _actor(stream: Stream, recorded: Recorded[Event]) -> str | None:
    """A sample's is the bot in whose name it was sent."""
    if stream.samples_per_subject and (bot_id := recorded.event.bot):
        return bot_actor(bot_id)
    return recorded.actor


def _row(recorded: Recorded[Event]) -> dict[str, Any]:
    return {
        "seq": recorded.seq,
        "time": recorded.time,
        "type": recorded.event.type_name,
        "subject": recorded.subject,
        "bot_id": recorded.event.bot,
        "actor": recorded.actor,
        "data": recorded.event.redacted(),
    }


@cache
def journal_of(stream: Stream) -> Projection:
    """The projection that makes a stream searchable. Samples are read from the log itself."""
    journal = Projection(f"{stream.domain}_journal", stream, version=2)
    entries = journal.table(
        "entries",
        Column("seq", BigInteger, primary_key=True, autoincrement=False),
        Column("time", Time, nullable=False),
        Column("type", Text, nullable=False),
        Column("subject", Text, nullable=False),
        Column("bot_id", Bytewise),
        Column("data", JSON, nullable=False),
        Column("actor", Bytewise),
        Index("entries_by_time", "time", "seq"),
        Index("entries_by_bot", "bot_id", "time", "seq"),
        Index(
            "entries_by_actor", "actor", "time", "seq", postgresql_where=text("actor IS NOT NULL")
        ),
    )

    @journal.fold
    async def write_down(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
        await tables.save(entries, [_row(recorded) for recorded in batch])
        for prefix, through in filter(None, (recorded.event.erases for recorded in batch)):
            erased = entries.c.subject.startswith(prefix), entries.c.seq <= through
            await tables.execute(entries.delete().where(*erased))
        for recorded in batch:
            if isinstance(recorded.event, Pruned):
                await tables.prune(entries, recorded.event)

    return journal


def entries_of(stream: Stream) -> Table:
    journal = journal_of(stream)
    return journal.metadata.tables[f"{journal.schema}.entries"]


async def timeline(views: Views, bot_id: str, limit: int, offset: int) -> tuple[list[Entry], int]:
    return await _browse_journals(views, views.log.streams, Wanted(bot_id), limit, offset)


async def browse(
    views: Views, streams: Sequence[Stream], wanted: Wanted, limit: int, offset: int
) -> tuple[list[Entry], int]:
    """Events, newest first. Samples would drown the rest, so they are listed only alone."""
    if len(streams) > 1 or not streams[0].samples_per_subject:
        return await _browse_journals(views, streams, wanted, limit, offset)
    if wanted.type not in (None, *(event.type_name for event in streams[0].events)):
        return [], 0
    bot_id = wanted.bot_id
    if wanted.actor:
        bot_id = bot_id or wanted.actor.removeprefix(BOT_PREFIX)
        if not bot_id or bot_actor(bot_id) != wanted.actor:
            return [], 0
    return await _browse_samples(views, streams[0], bot_id, limit, offset)


async def _browse_journals(
    views: Views, streams: Sequence[Stream], wanted: Wanted, limit: int, offset: int
) -> tuple[list[Entry], int]:
    pages, counts = [], []
    for stream in streams:
        if stream.samples_per_subject:
            continue
        table = entries_of(stream)
        conditions = [table.c[name] == value for name, value in wanted._asdict().items() if value]
        # Each journal is cut by itself, or Postgres would sort all that match in all of them.
        newest = select(literal(stream.domain).label("domain"), table).where(*conditions)
        newest = newest.order_by(table.c.time.desc(), table.c.seq.desc())
        pages.append(newest.limit(literal(min(offset, MAX_OFFSET) + limit, BigInteger)))
        counts.append(select(func.count()).select_from(table).where(*conditions).scalar_subquery())
    entries = union_all(*pages).subquery()
    query = select(entries).order_by(entries.c.time.desc(), entries.c.seq.desc(), entries.c.domain)
    rows, total = await views.page(query, limit, offset, count=select(reduce(add, counts)))
    return await expanded(views.log, [Entry(**row) for row in rows]), total


async def expanded(log: Log, entries: list[Entry]) -> list[Entry]:
    """With what their events store apart. While NATS is away, they are left as they are stored."""
    streams = {stream.domain: stream for stream in log.streams}
    types = {(s.domain, event.type_name): event for s in log.streams for event in s.events}
    found: dict[str, Event | None] = {}

    async def look_up(stream: Stream, subject: str) -> Event | None:
        if subject not in found:
            message = await log.last_on(stream, subject)
            found[subject] = stream.read(message).event if message else None
        return found[subject]

    with suppress(Unavailable, Invalid, UnknownEvent):
        for entry in entries:
            if event := types.get((entry.domain, entry.type)):
                await event.expand(entry.data, partial(look_up, streams[entry.domain]))
    return entries


async def _browse_samples(
    views: Views, stream: Stream, bot_id: str | None, limit: int, offset: int
) -> tuple[list[Entry], int]:
    """Samples, newest first. Over the whole fleet, `total` counts unreadable messages too."""
    if offset + limit > MAX_SAMPLES_BROWSED:
        raise Invalid.field("offset", f"only the latest {MAX_SAMPLES_BROWSED} can be browsed")
    head = await views.log.head(stream)
    subjects = stream.subjects_of_bot(bot_id) if bot_id else ()

    async def readable(after: int, until: int) -> AsyncIterator[Recorded[Event]]:
        async for message in views.log.between(stream, after, until, subjects):
            with suppress(Invalid):
                if bot_id in (None, (recorded := stream.read(message)).event.bot):
                    yield recorded

    # Back from the end in growing strides, keeping only the sequences, until the page is found.
    found: list[int] = []
    until, stride = head.seq, head.seq if bot_id else offset + limit
    while until and len(found) < offset + limit:
        after = max(0, until - stride)
        found += reversed([recorded.seq async for recorded in readable(after, until)])
        until, stride = after, stride * 2
    page = found[offset : offset + limit]
    entries = [Entry.of(stream, r) async for r in readable(page[-1] - 1, page[0])] if page else []
    return entries[::-1], len(found) if bot_id else head.messages


async def rejected(
    views: Views, streams: Sequence[Stream], limit: int, offset: int
) -> tuple[list[Rejected], int]:
    """Messages rejected, newest first; once each, however many projections refused them."""
    parts = [
        select(literal(projection.stream.domain).label("domain"), projection.rejected)
        for projection in views.projections.values()
        if projection.stream in streams
    ]
    refused = union(*parts).subquery()
    query = select(refused).order_by(refused.c.time.desc(), refused.c.seq.desc(), refused.c.domain)
    rows, total = await views.page(query, limit, offset)
    return [Rejected(**row) for row in rows], total
