"""Appending to and reading from the log, and the rule runner on top of it."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st
from nats.aio.client import Client

from botplane.core.errors import Conflict, LogUnavailable, TooLarge, WriteConflict
from botplane.core.log.frames import FrameParser
from botplane.core.log.log import Log
from botplane.core.log.reader import BATCH_BYTES
from botplane.core.log.runner import RuleRunner
from botplane.events.fleet import FLEET, HEARTBEATS, BotKeyRevoked, bot_subject, new_key
from botplane.projections.fleet.registry import BotRegistry
from botplane.rules.fleet import bots as rules
from botplane.runtime.domains import STREAMS
from botplane.runtime.services import Services

SUBJECT = bot_subject("b")
EVENT = BotKeyRevoked(bot_id="b", key_id="k")


@pytest.mark.parametrize("count", [1, 3])
async def test_an_append_is_all_or_nothing_and_only_on_the_expected_sequence(log, count):
    assert await log.append(SUBJECT, [EVENT] * count, expect=0) == count
    with pytest.raises(WriteConflict):
        await log.append(SUBJECT, [EVENT] * count, expect=0)
    assert await log.append(SUBJECT, [EVENT] * count, expect=count) == 2 * count


async def test_a_message_too_large_for_nats_is_refused_and_the_connection_lives(log):
    with pytest.raises(TooLarge):
        await log.append(SUBJECT, [BotKeyRevoked(bot_id="b", key_id="k" * (2**20 - 90))], expect=0)
    assert await log.append(SUBJECT, [EVENT], expect=0) == 1


async def test_batches_are_bounded_in_bytes(log):
    for number in range(30):
        await log.publish(f"botplane.heartbeat.{number}", b"x" * 500_000)
    sizes = []
    async with log.read(HEARTBEATS, await log.head(HEARTBEATS), after=0) as batches:
        async for batch in batches:
            sizes.append(len(batch.messages))
            if batch.position == 30:
                break
    assert sum(sizes) == 30
    assert max(sizes) * 500_000 <= BATCH_BYTES


async def test_a_reader_fails_at_once_when_its_connection_goes(log):
    async with log.read(FLEET, await log.head(FLEET), after=0) as batches:
        assert (await anext(batches)).messages == []
        await log.close()
        with pytest.raises(LogUnavailable, match="connection to NATS was lost"):
            await anext(batches)


async def test_connecting_corrects_what_we_depend_on_and_keeps_the_operators_settings(log):
    config = (await log.connection.api("STREAM.INFO.BOTPLANE_FLEET"))["config"]
    changed = config | {"max_age": 10**15, "max_bytes": 10**6}
    await log.connection.api("STREAM.UPDATE.BOTPLANE_FLEET", **changed)
    await log.connect()
    config = (await log.connection.api("STREAM.INFO.BOTPLANE_FLEET"))["config"]
    assert (config["max_age"], config["max_bytes"], config["discard"]) == (0, 10**6, "new")


async def test_replicas_that_race_cannot_break_a_rule_together(nats_url):
    async def issue(commands, bots):
        key = new_key()
        await commands.execute(bots, SUBJECT, lambda bot: rules.issue_key(bot, "b", None, *key))

    logs, services, replicas = [Log([nats_url], STREAMS) for _ in range(3)], Services(), []
    try:
        for log in logs:
            await log.connect()
            replicas.append((RuleRunner(log), bots := BotRegistry(log)))
            services.start("bots", bots.follow)
        naming = rules.Naming()
        await replicas[0][0].execute(bots, SUBJECT, lambda bot: rules.register(bot, "b", naming))
        attempts = [issue(*replica) for replica in replicas for _ in range(15)]
        results = await asyncio.gather(*attempts, return_exceptions=True)
        assert results.count(None) == rules.MAX_KEYS
        assert {type(result) for result in results if result} == {Conflict}
        assert len((await bots.load(SUBJECT))[0].keys) == rules.MAX_KEYS
    finally:
        await services.stop()
        for log in logs:
            await log.close()


subjects = st.binary(min_size=1, max_size=8).filter(lambda s: b" " not in s and b"\n" not in s)
frames = st.tuples(subjects, st.sampled_from([b"", b"reply"]), st.binary(max_size=8), st.binary())


@given(st.lists(frames, max_size=6), st.integers(1, 50))
def test_frames_are_read_the_same_however_the_bytes_are_split(sent, chunk):
    wire, received = b"", []
    for subject, reply, headers, body in sent:
        sizes = [len(headers), len(headers + body)] if headers else [len(body)]
        words = [b"HMSG" if headers else b"MSG", subject, b"7", reply, *(b"%d" % n for n in sizes)]
        wire += b" ".join(filter(None, words)) + b"\r\n" + headers + body + b"\r\n+OK\r\n"

    async def feed():
        parser = FrameParser(Client(), {7: lambda *frame: received.append(frame)})
        for start in range(0, len(wire), chunk):
            await parser.parse(wire[start : start + chunk])

    asyncio.run(feed())
    assert received == sent
