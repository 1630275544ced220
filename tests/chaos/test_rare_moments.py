"""Moments that a fault run meets only by luck, brought about on purpose."""

import asyncio

import pytest

from botplane.core.errors import LogUnavailable
from botplane.core.log.reader import Reader
from botplane.core.log.runner import RuleRunner
from botplane.events.fleet import FLEET, BotKeyIssued, bot_subject
from botplane.projections.fleet.registry import BotRegistry

SUBJECT = bot_subject("a")


async def issue(log, key_id, expect):
    key = BotKeyIssued(bot_id="a", key_id=key_id, digest="0" * 64)
    return await log.append(SUBJECT, [key], expect=expect)


async def test_a_reader_on_a_replica_that_is_behind_skips_nothing(log):
    async def the_leader_has_more(after, until):
        return True

    reader = Reader(log.connection, FLEET, 0, 10, the_leader_has_more)
    async with reader.open(end=1, subjects=()):
        assert (await anext(reader)).position == 0
        await issue(log, "late", 0)
        assert [message.seq for message in (await anext(reader)).messages] == [1]


async def test_memory_catches_up_while_its_read_is_stalled_and_counts_nothing_twice(log):
    stalled, resumed = asyncio.Event(), asyncio.Event()
    real_anext = Reader.__anext__

    async def stalling(reader):
        stalled.set()
        await resumed.wait()
        return await real_anext(reader)

    async def key_ids():
        return [key.id for key in (await bots.load(SUBJECT))[0].keys]

    bots = BotRegistry(log)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reader, "__anext__", stalling)
        following = asyncio.create_task(bots.follow())
        await stalled.wait()
        seq = await issue(log, "first", 0)
        assert await key_ids() == ["first"]
        resumed.set()
        await issue(log, "second", seq)
        await asyncio.wait_for(bots.moved_from(seq), 20)
        assert await key_ids() == ["first", "second"]
        following.cancel()


async def test_commands_that_wait_their_turn_share_one_time_out(log):
    class Silent:
        stream, loads = FLEET, 0

        async def load(self, subject):
            self.loads += 1
            await asyncio.sleep(0)
            raise LogUnavailable("no answer")

    commands, states = RuleRunner(log), Silent()
    for expected in (1, 2):
        queued = (commands.execute(states, SUBJECT, list) for _ in range(10))
        outcomes = await asyncio.gather(*queued, return_exceptions=True)
        assert ({outcome.reason for outcome in outcomes}, states.loads) == ({"no answer"}, expected)


async def test_work_at_the_start_is_seen_through_a_lost_connection(log):
    await log.connection.close()
    with pytest.raises(LogUnavailable):
        await log.patiently(lambda: log.head(FLEET), 0)
    assert (await log.patiently(lambda: log.head(FLEET), 20)).seq == 0
