"""The projector runner, on a projection that counts, so that any repeat would show."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from prometheus_client import CollectorRegistry
from sqlalchemy import Column, Integer, Text

from botplane.core.log.events import Event, own_stream
from botplane.core.log.log import Log
from botplane.core.projecting.projection import Projection
from botplane.core.projecting.projector import Projector, ProjectorMetrics
from botplane.core.projecting.views import Behind, Views
from botplane.runtime.services import Services
from tests.support.backends import sql
from tests.support.waiting import soon


class Added(Event, name="added"):
    amount: int


SUMS = own_stream("sums", "", [Added])


def totals(version=1, factor=1):
    projection = Projection("totals", SUMS, version=version)
    table = projection.table("totals", Column("key", Text, primary_key=True), Column("n", Integer))

    @projection.fold
    async def add(tables, batch):
        row = (await tables.load(table, ["all"])).get("all", {"key": "all", "n": 0})
        row["n"] += factor * sum(recorded.event.amount for recorded in batch)
        await tables.save(table, [row])

    return projection


@pytest.fixture
async def log(nats_url):
    log = Log([nats_url], [SUMS])
    await log.connect()
    yield log
    await log.close()


async def add(log, *amounts):
    for amount in amounts:
        await log.publish("botplane.sums.all", Added(amount=amount).encode())


@asynccontextmanager
async def projecting(log, database, projection, projectors=1):
    services, views = Services(), Views(database, log, [projection])
    for _ in range(projectors):
        metrics = ProjectorMetrics(CollectorRegistry())
        services.start(
            "projector",
            Projector(projection, database, log, metrics, views.committed["totals"]).run,
        )
    services.start("warm-up", views.warm_up)

    async def total():
        await views.catch_up(projection)
        return (await views.rows(projection.data_tables[-1].select()))[0]["n"]

    try:
        yield total, views
    finally:
        await services.stop()


async def test_three_projectors_at_once_count_each_event_once(log, database):
    await add(log, *[1] * 100)
    async with projecting(log, database, totals(), projectors=3) as (total, _):
        await asyncio.gather(*(add(log, *[1] * 300) for _ in range(3)))
        assert await total() == 1000


async def test_a_value_that_postgres_refuses_is_rejected_alone(log, database):
    await add(log, 1, 2, 2**40, 3)
    async with projecting(log, database, projection := totals()) as (total, views):
        assert await total() == 6
        (rejected,) = await views.rows(projection.rejected.select())
    assert rejected["seq"] == 3
    assert rejected["reason"].startswith("The database refused it")


async def test_a_fault_in_a_fold_stops_the_projector_and_skips_nothing(log, database):
    async with projecting(log, database, totals(factor=None)) as (total, views):
        await views.warm.wait()
        await add(log, 5)
        with pytest.raises(Behind, match="has stopped: unsupported operand"):
            await total()
    async with projecting(log, database, projection := totals()) as (total, views):
        await soon(lambda: _no_error(views, projection))
        assert await total() == 5


async def _no_error(views, projection):
    return (await views.statuses([projection]))[0].error is None


@pytest.mark.parametrize("change", ["position = 99", "origin = 'another log'"])
async def test_a_checkpoint_that_does_not_fit_the_log_causes_a_rebuild(
    log, database, database_url, change
):
    await add(log, 1, 2)
    async with projecting(log, database, totals()) as (total, _):
        assert await total() == 3
    sql(database_url, "UPDATE botplane_totals_v1.totals SET n = 1000")
    sql(database_url, f"UPDATE botplane_totals_v1.checkpoint SET {change}")
    async with projecting(log, database, totals()) as (total, _):
        assert await total() == 3


async def test_a_database_restored_to_an_earlier_point_is_caught_up(log, database, database_url):
    async with projecting(log, database, totals()) as (total, _):
        await add(log, 1, 2)
        assert await total() == 3
        sql(database_url, "UPDATE botplane_totals_v1.totals SET n = 1")
        sql(database_url, "UPDATE botplane_totals_v1.checkpoint SET position = 1")
        await add(log, 4)
        assert await total() == 7


async def test_a_new_version_is_built_beside_the_old_which_then_goes(log, database, database_url):
    await add(log, 1, 2)
    async with projecting(log, database, totals()) as (total, _):
        assert await total() == 3
    async with projecting(log, database, totals(version=2, factor=10)) as (total, _):
        assert await total() == 30
        schemas = "SELECT nspname FROM pg_namespace WHERE nspname LIKE 'botplane%'"
        await soon(lambda: sql(database_url, schemas) == [("botplane_totals_v2",)])


async def test_a_stream_whose_last_messages_were_removed_is_caught_up_with(log, database):
    await add(log, 1, 2, 4)
    await log.connection.api("STREAM.MSG.DELETE.BOTPLANE_SUMS", seq=3)
    async with projecting(log, database, totals()) as (total, _):
        assert await total() == 3
