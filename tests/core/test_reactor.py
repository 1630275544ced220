"""The reactor base, against a real NATS."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial

from botplane.core.log.reactor import Reactor, RetryLater
from botplane.events.fleet import FLEET, BotKeyRevoked, bot_subject
from botplane.runtime.services import Services
from tests.support.waiting import soon

CONSUMER = "BOTPLANE_FLEET.test"


async def happen(log, *bot_ids):
    for bot_id in bot_ids:
        await log.publish(bot_subject(bot_id), BotKeyRevoked(bot_id=bot_id, key_id="k").encode())


@asynccontextmanager
async def reacting(log, handle, workers=1, **options):
    services = Services()
    reactor = Reactor("test", FLEET, ["botplane.fleet.bot.*"], handle, **options)
    for _ in range(workers):
        services.start("reactor", partial(reactor.run, log))
    try:
        yield
    finally:
        await services.stop()


async def all_acknowledged(log):
    info = await log.connection.api(f"CONSUMER.INFO.{CONSUMER}")
    return info["num_pending"] == info["num_ack_pending"] == 0


def noting(seen):
    async def handle(recorded):
        seen.append(recorded.event.bot_id)

    return handle


async def test_workers_share_the_events_and_a_restart_repeats_none(log):
    seen = []
    await happen(log, *"abc")
    await log.publish(bot_subject("x"), b"garbage")
    async with reacting(log, noting(seen), workers=2):
        await happen(log, *"def")
        await soon(lambda: len(seen) == 6 and all_acknowledged(log))
    async with reacting(log, noting(seen)):
        await happen(log, "g")
        await soon(lambda: "g" in seen)
    assert sorted(seen) == list("abcdefg")


async def test_concurrency_is_bounded_and_a_slow_call_is_not_made_twice(log):
    running, peaks, seen = set(), [], []

    async def slow(recorded):
        running.add(recorded.seq)
        peaks.append(len(running))
        seen.append(recorded.event.bot_id)
        await asyncio.sleep(1.2)  # more than twice the ack wait
        running.discard(recorded.seq)

    await happen(log, *"abcd")
    async with reacting(log, slow, concurrency=2, ack_wait=0.5):
        await soon(lambda: len(seen) >= 4 and all_acknowledged(log))
    assert (sorted(seen), max(peaks)) == (list("abcd"), 2)


async def test_an_event_that_fails_or_waits_comes_again_and_holds_up_no_other(log):
    seen = []

    async def handle(recorded):
        bot_id = recorded.event.bot_id
        if bot_id != "last" and "last" not in seen:
            raise RetryLater(0.1) if bot_id == "waits" else RuntimeError("a fault")
        seen.append(bot_id)

    await happen(log, "waits", "fails", "last")
    async with reacting(log, handle, concurrency=1):
        await soon(lambda: len(seen) == 3 and all_acknowledged(log))
    assert sorted(seen) == ["fails", "last", "waits"]


async def test_an_event_that_was_in_hand_at_a_stop_is_delivered_again(log):
    begun, seen = asyncio.Event(), []

    async def hang(recorded):
        begun.set()
        await asyncio.Event().wait()

    await happen(log, "a")
    async with reacting(log, hang):
        await begun.wait()
    async with reacting(log, noting(seen)):
        await soon(lambda: seen == ["a"])


async def test_a_deleted_consumer_is_made_again(log):
    seen = []
    async with reacting(log, noting(seen)):
        await happen(log, "a")
        await soon(lambda: seen)
        await log.connection.api(f"CONSUMER.DELETE.{CONSUMER}")
        await happen(log, "b")
        await soon(lambda: "b" in seen)
