"""Rewriting a stream, on a NATS with no botplane on top."""

import pytest

from botplane.core.errors import LogUnavailable
from botplane.core.log import repairing, scanning
from botplane.core.log.connection import Connection
from botplane.core.log.ranges import Ranges
from botplane.events.fleet import FLEET
from botplane.events.jobs import JOBS


async def contents(log, stream):
    head = await log.head(stream)
    return [message async for message in log.between(stream, 0, head.seq)], head.origin


@pytest.mark.parametrize(("stream", "subject"), [(FLEET, "fleet.bot"), (JOBS, "job")])
async def test_one_that_is_cut_short_at_any_step_loses_nothing(
    log, nats_url, monkeypatch, stream, subject
):
    for number in range(5):
        await log.publish(f"botplane.{subject}.{number % 2}", b"%d" % number)
    await log.connection.api(f"STREAM.MSG.DELETE.{stream.name}", seq=2)
    before, api, left = await contents(log, stream), Connection.api, None

    async def dying(self, call, *seconds, **arguments):
        nonlocal left
        changes = call.startswith(("STREAM.CREATE", "STREAM.UPDATE", "STREAM.DELETE"))
        if changes and left is not None and (left := left - 1) < 0:
            raise LogUnavailable("killed")
        return await api(self, call, *seconds, **arguments)

    monkeypatch.setattr(Connection, "api", dying)
    for steps in range(20):
        left = steps
        try:
            await repairing.rewrite(log, stream)
        except LogUnavailable:
            left = None
            await log.connect()  # as the next start does
            await repairing.rewrite(log, stream)
            assert await contents(log, stream) == before
        else:
            break
    left = None
    assert 5 < steps < 19
    assert await contents(log, stream) == before
    assert await scanning.absent(log, stream, await log.head(stream)) == Ranges.of([2])
    assert await log.publish(f"botplane.{subject}.0", b"") == 6
    names = (await log.connection.api("STREAM.NAMES"))["streams"]
    assert not [name for name in names if "COPY" in name]
