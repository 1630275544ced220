"""The latest state that a bot has saved for each of its tickers."""

from collections.abc import Iterable, Sequence

from sqlalchemy import Column, Text

from ...core.log.events import Event, Recorded
from ...core.projecting.projection import Bytewise, Projection
from ...core.projecting.views import Views
from ...core.projecting.writer import Writer, among
from ...events import accounts

STATES = Projection("states", accounts.STATES, version=1)

states = STATES.table(
    "states", Column("ticker_id", Bytewise, primary_key=True), Column("state", Text, nullable=False)
)


@STATES.fold
async def keep_latest(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
    latest: dict[str, str] = {}
    for recorded in batch:
        match recorded.event:
            case accounts.StatesSaved(states=saved):
                latest |= {each.ticker_id: each.state for each in saved}
            case accounts.StatesPruned(deleted_tickers=deleted):
                await tables.delete(states, deleted)
                for ticker_id in deleted:
                    latest.pop(ticker_id, None)
    await tables.save(states, [{"ticker_id": key, "state": state} for key, state in latest.items()])


async def saved_states(views: Views, ticker_ids: Iterable[str]) -> dict[str, str]:
    """As JSON texts. A bot that restarts must never get an older state than it last saved."""
    await views.log.require_open(accounts.STATES)
    await views.catch_up(STATES)
    rows = await views.rows(states.select().where(among(states.c.ticker_id, ticker_ids)))
    return {row["ticker_id"]: row["state"] for row in rows}
