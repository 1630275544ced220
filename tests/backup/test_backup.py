"""Backup and restore against bare NATS: what is kept or refused, and what a fault leaves."""

import asyncio
import itertools
import json
import os
import re
import signal
import subprocess
from contextlib import asynccontextmanager, suppress
from functools import partial

import pytest

from botplane.core.errors import LogUnavailable, WriteConflict
from botplane.core.log import gates, snapshots
from botplane.core.log.connection import Connection
from botplane.core.log.declaring import RESTORING
from botplane.core.log.log import Log
from botplane.core.log.reactor import Reactor
from botplane.core.log.sealing import Sealer, new_key
from botplane.events.access import PASSWORD_PURPOSE, USERS, UserAdded
from botplane.events.fleet import FLEET, HEARTBEATS, BotDeleted, bot_subject
from botplane.events.instances import INSTANCES, REGISTRY
from botplane.events.jobs import JOBS
from botplane.runtime import nats_options
from botplane.runtime.backup import archive, locations, restoring, saving
from botplane.runtime.backup.display import showing
from botplane.runtime.domains import STREAMS
from botplane.runtime.embedded.nats import Nats
from botplane.runtime.errors import CannotRun
from botplane.runtime.folder import DataFolder, Listening
from botplane.runtime.settings import Settings
from tests.support.backends import free_port, plain_nats
from tests.support.nats_cluster import NatsCluster
from tests.support.server import BOTPLANE, clean_environment
from tests.support.waiting import soon
from tests.support.wire import Wire

KEY = new_key()
DELETED = BotDeleted(bot_id="b", heartbeats_until=None)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "backups").mkdir()
    return tmp_path / "backups/log.backup"


@pytest.fixture
def at(tmp_path, monkeypatch):
    """Makes settings, which owe nothing to this machine's."""
    monkeypatch.setattr(os, "environ", clean_environment())
    usual = {"data_dir": tmp_path / "data", "secret_key": KEY}
    return lambda url=None, **more: Settings(_env_file=None, **usual | {"nats_url": url} | more)


@pytest.fixture
def target(tmp_path):
    with plain_nats(tmp_path / "target") as url:
        yield url


@pytest.fixture
async def filled(log):
    password = Sealer(KEY).seal("a hash", PASSWORD_PURPOSE)
    admin = UserAdded(user_id=1, username="admin", role="admin", password=password)
    await log.append(USERS, [admin], expect=0)
    await log.append(bot_subject("b"), [DELETED] * 3, expect=0)
    for number in range(30):  # of which the first ten are pushed out
        await log.publish("botplane.heartbeat.b", b"%d" % number)
    for _ in range(8):  # more than the broker sends without an ack
        await log.publish("botplane.job.large", os.urandom(200_000))
    return log


@pytest.fixture
async def saved(filled, nats_url, file, at):
    await save(file, at(nats_url, secret_key=None))
    return file


async def save(file, settings, replace=False):
    with showing() as display:
        return await saving.save(file, settings, display, replace=replace)


async def restore(file, settings):
    with showing() as display:
        return await restoring.restore(file, settings, display)


@asynccontextmanager
async def opened(*urls, **options):
    log = Log(urls, STREAMS, **options)
    try:
        await log.connect()
        yield log
    finally:
        await log.close()


async def contents(log):
    """Every message with its sequence and its time, and where each stream ends."""
    found = {}
    for stream in STREAMS:
        head = await log.head(stream)
        messages = [m async for m in log.between(stream, 0, head.seq)] if head.messages else []
        found[stream.name] = head.seq, messages
    return found


async def stream_names(url):
    connection = await Connection.open([url])
    try:
        return (await connection.api("STREAM.NAMES"))["streams"] or []
    finally:
        await connection.close()


async def leads(node, log, stream):
    """Whether it does. If not, it is asked to."""
    with suppress(LogUnavailable):
        info = await snapshots.info(log.connection, stream.name)
        if info["cluster"].get("leader") == node.name:
            return True
        step_down = f"STREAM.LEADER.STEPDOWN.{stream.name}"
        await log.connection.api(step_down, placement={"preferred": node.name})
        await asyncio.sleep(0.3)
    return False


def refused(cause):
    return pytest.raises(CannotRun, match=re.escape(cause))


async def test_sequences_times_and_expectations_are_kept(filled, nats_url, target, file, at):
    await filled.purge(JOBS, "botplane.job.large", through=2)
    await filled.publish("botplane.job.last", b"{}")
    await filled.purge(JOBS, "botplane.job.last", through=9)
    await save(file, at(nats_url))
    async with opened(target):
        pass  # streams that never held a message are no obstacle
    assert "Restored 30 messages" in await restore(file, at(target))

    wire = Wire(target)  # bots are heard before botplane has started
    assert wire.request("botplane.heartbeat.b", b"new")["seq"] == 31
    wire.close()
    async with opened(target) as log:
        was, now = await contents(filled), await contents(log)
        assert now.pop(HEARTBEATS.name)[1][:-1] == was.pop(HEARTBEATS.name)[1][1:]
        assert now == was
        assert (await log.head(FLEET)).origin != (await filled.head(FLEET)).origin
        with pytest.raises(WriteConflict):
            await log.append(bot_subject("b"), [DELETED], expect=0)
        assert await log.append(bot_subject("b"), [DELETED] * 2, expect=3) == 5


async def test_the_limits_on_reports_stay_behind(filled, nats_url, target, file, at):
    await gates.close(filled.connection, JOBS)
    await save(file, at(nats_url))
    await restore(file, at(target))
    async with opened(target) as log:
        assert (await log.connection.request("botplane.job.next", bytes(1_000_000)))["seq"] == 9
        assert (await gates.info(log.connection, JOBS))["config"]["max_bytes"] == -1


async def test_a_data_folder_is_restored_and_backed_up_with_no_server(
    filled, saved, target, file, at, tmp_path
):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/secrets.json").write_text(json.dumps({"BOTPLANE_SECRET_KEY": KEY}))
    await restore(saved, at(secret_key=None))
    with refused("is not empty"):
        await restore(saved, at())
    await save(file, at(), replace=True)
    await restore(file, at(target))
    async with opened(target) as log:
        assert await contents(log) == await contents(filled)


async def test_each_node_of_a_secured_cluster_holds_all_once_restore_returns(
    filled, saved, at, tmp_path
):
    with NatsCluster(tmp_path / "cluster", secure=True) as nats:
        settings = at(",".join(nats.urls), nats_tls_ca=nats.ca_file, stream_replicas=3)
        assert "with 3 replicas" in await restore(saved, settings)
        for node in nats.nodes:
            accounts = node.monitor("/jsz", accounts=1, streams=1)["account_details"]
            held = [s["state"]["messages"] for a in accounts for s in a.get("stream_detail", [])]
            assert sum(held) == 32
        async with opened(*nats.urls, security=nats_options.security(settings)) as log:
            assert await contents(log) == await contents(filled)
            origins = set()
            for node in nats.nodes:
                await soon(partial(leads, node, log, FLEET), 60)
                origins.add((await log.head(FLEET)).origin)
            assert len(origins) == 1  # or each change of leader would rebuild the tables
        await save(saved, settings, replace=True)
    await restore(saved, at())  # and back to one machine


async def test_a_reactor_is_given_what_it_had_not_finished_when_the_backup_began(
    filled, nats_url, target, file, at, monkeypatch
):
    handled, go_on = [], asyncio.Event()

    async def handle(recorded):
        handled.append(recorded.seq)
        if recorded.seq > 1:
            await go_on.wait()

    async def done_through():
        return [d.done_through for d in await snapshots.durables(filled.connection, FLEET.name)]

    async def reaches(seq):
        await soon(lambda: handled)
        while await done_through() != [seq]:
            await asyncio.sleep(0.02)

    @asynccontextmanager
    async def reacting(log):
        task = asyncio.create_task(Reactor("r", FLEET, FLEET.subjects, handle, 1).run(log))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    cut = saving._cut

    async def cut_then_finish(*arguments):
        """Work that ends now has its outcome in no snapshot."""
        taken = await cut(*arguments)
        go_on.set()
        await asyncio.wait_for(reaches(3), 20)
        return taken

    monkeypatch.setattr(saving, "_cut", cut_then_finish)
    async with reacting(filled):
        await asyncio.wait_for(reaches(1), 20)
        await save(file, at(nats_url))
    await restore(file, at(target))
    handled.clear()
    async with opened(target) as log, reacting(log):
        await soon(lambda: 3 in handled)
    assert handled == [2, 3]


async def test_no_stream_is_ahead_of_the_instances(filled, nats_url, target, file, at, monkeypatch):
    take, changes = snapshots.take, [REGISTRY, bot_subject("its-bot")]

    @asynccontextmanager
    async def take_then_create_an_instance(connection, stream):
        async with take(connection, stream) as snapshot:
            while changes:
                await filled.publish(changes.pop(0), b"{}")
            yield snapshot

    monkeypatch.setattr(snapshots, "take", take_then_create_an_instance)
    await save(file, at(nats_url))
    await restore(file, at(target))
    async with opened(target) as log:
        assert [(await log.head(stream)).seq for stream in (INSTANCES, FLEET)] == [1, 4]


async def test_a_bad_file_or_key_is_refused_before_anything_changes(saved, target, at, tmp_path):
    whole, bad = saved.read_bytes(), tmp_path / "bad"
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for url in (None, target):
        for content, cause in [
            (b"", "is not a botplane backup"),
            (b"some other file" * 10, "is not a botplane backup"),
            *((whole[:length], "cut short") for length in (17, 60, middle, -32, -1)),
            (flipped, "damaged"),
            (whole + b"\n", "damaged"),
        ]:
            bad.write_bytes(content)
            with refused(cause):
                await restore(bad, at(url))
        with refused("No such file"):
            await restore(tmp_path / "missing", at(url))
        with refused("is not a file"):
            await restore(tmp_path, at(url))
        with refused("There is no sealing key: set BOTPLANE_SECRET_KEY"):
            await restore(saved, at(url, secret_key=None))
        with refused("The sealing key in BOTPLANE_SECRET_KEY is not this backup's"):
            await restore(saved, at(url, secret_key=new_key()))
    assert not (tmp_path / "data").exists()
    assert await stream_names(target) == []


async def test_a_backup_that_is_too_new_is_refused(filled, nats_url, target, file, at, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(snapshots, "version", lambda connection: (2, 99))
        await save(file, at(nats_url))
    with refused("needs NATS 2.99 or newer"):
        await restore(file, at(target))
    monkeypatch.setattr(restoring, "STREAMS", [s for s in STREAMS if s is not JOBS])
    with refused("does not know BOTPLANE_JOBS: upgrade"):
        await restore(file, at(target))
    assert await stream_names(target) == []


async def test_a_target_that_is_in_use_is_refused(saved, target, at, tmp_path):
    folder = DataFolder(tmp_path / "data")
    with folder.claim():
        folder.announce(Listening(os.getpid(), "", None, None, []))
        for url in (None, target):
            with refused("in use by another botplane"):
                await restore(saved, at(url))
    assert not folder.log.exists()

    async with opened(target) as log:
        await log.publish("botplane.job.j", b"{}")
        await log.purge(JOBS, "botplane.job.j", through=1)
        before = await contents(log)
        with refused("is not empty: BOTPLANE_JOBS has held messages"):
            await restore(saved, at(target))
        assert await contents(log) == before


async def test_half_a_restore_is_no_log_and_can_be_run_again(
    filled, saved, target, at, tmp_path, monkeypatch
):
    load, stuck = snapshots.load, asyncio.Event()

    async def stick_in_the_jobs(connection, config, state, chunks):
        if config["name"] != JOBS.name:
            return await load(connection, config, state, chunks)
        begun = await connection.api(f"STREAM.RESTORE.{JOBS.name}", config=config, state=state)
        for _ in range(12):
            await connection.ask(begun["deliver_subject"], next(chunks), 20)
        stuck.set()
        return await asyncio.Future()

    with monkeypatch.context() as faulty:
        faulty.setattr(snapshots, "load", stick_in_the_jobs)
        first = asyncio.create_task(restore(saved, at(target)))
        await asyncio.wait_for(stuck.wait(), 20)
    with refused("Another restore"):
        await restore(saved, at(target))
    first.cancel()
    await asyncio.wait([first])

    with pytest.raises(LogUnavailable, match="a restore has not finished"):
        await Log([target], STREAMS).connect()
    wire = Wire(target)
    assert "error" in wire.request("botplane.heartbeat.b", b"")
    wire.close()
    with refused("a restore has not finished"):
        await save(tmp_path / "half", at(target))

    await restore(saved, at(target))
    async with opened(target) as log:
        assert await contents(log) == await contents(filled)


async def test_our_own_nats_does_not_sync_each_message_and_we_sync_all(saved, at, monkeypatch):
    synced, launch, intervals = [], Nats.launch, []

    def note_interval(nats):
        intervals.append(nats._settings.sync_interval)
        return launch(nats)

    monkeypatch.setattr(Nats, "launch", note_interval)
    monkeypatch.setattr(locations, "sync", synced.append)
    await restore(saved, settings := at())
    assert intervals != ["always"]
    blocks = {path for path in settings.data_dir.rglob("*.blk") if path.stat().st_size}
    assert len(blocks) >= 4
    assert blocks <= set(synced)


async def test_a_chunk_that_nobody_heard_is_sent_again(filled, saved, target, at, monkeypatch):
    publish, turns = Connection.publish, itertools.count()

    def miss_now_and_then(connection, subject, *rest, **options):
        missed = subject.startswith("$JS.SNAPSHOT.RESTORE.") and next(turns) % 7 == 0
        return publish(connection, "nobody" if missed else subject, *rest, **options)

    monkeypatch.setattr(Connection, "publish", miss_now_and_then)
    await restore(saved, at(target))
    assert next(turns) > 7
    async with opened(target) as log:
        assert await contents(log) == await contents(filled)


async def test_what_nats_refuses_is_named(saved, at, tmp_path):
    (config := tmp_path / "small.conf").write_text("max_payload: 100KB")
    with plain_nats(tmp_path / "small", "-c", config) as url:
        with refused("replicas > 1 not supported"):
            await restore(saved, at(url, stream_replicas=3))
        with refused("exceeds maximum payload size"):
            await restore(saved, at(url))
        assert RESTORING in await stream_names(url)


async def test_a_backup_that_fails_leaves_the_last_one(saved, nats_url, at, monkeypatch):
    before = saved.read_bytes()
    with refused("already exists: choose another name, or add --force"):
        await save(saved, at(nats_url))
    add = archive.Writer.add

    def fill_the_disk(writer, number, chunk):
        if number == 0:
            raise OSError(28, "No space left on device")
        add(writer, number, chunk)

    with monkeypatch.context() as full:
        full.setattr(archive.Writer, "add", fill_the_disk)
        with refused("No space left on device"):
            await save(saved, at(nats_url), replace=True)

    cut = saving._cut

    async def cut_then_hang_up(connection, *arguments):
        taken = await cut(connection, *arguments)
        await connection.close()
        return taken

    monkeypatch.setattr(saving, "_cut", cut_then_hang_up)
    with refused("No backup was made. The log is unavailable: the connection to NATS was lost"):
        await save(saved, at(nats_url), replace=True)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


async def test_a_backup_of_nothing_is_refused(target, file, at, tmp_path):
    for settings in (at(), at(target)):
        with refused("There is no log in"):
            await save(file, settings)
    with pytest.raises(CannotRun, match="Cannot reach the log") as refusal:
        await save(file, at(f"nats://me:hunter2@127.0.0.1:{free_port()}"))
    assert "hunter2" not in str(refusal.value)
    with refused("Cannot write"):
        await save(tmp_path / "nowhere/log.backup", at(target))
    with refused("is not a file"):
        await save(tmp_path, at(target), replace=True)
    assert list(file.parent.iterdir()) == []
    assert await stream_names(target) == []


async def test_sigterm_leaves_no_part_of_a_file(file, tmp_path):
    called = asyncio.Queue()
    async with await asyncio.start_server(lambda _, w: called.put_nowait(w), "127.0.0.1") as silent:
        url = f"nats://127.0.0.1:{silent.sockets[0].getsockname()[1]}"
        environment = clean_environment() | {"BOTPLANE_NATS_URL": ",".join([url] * 20)}
        command = await asyncio.create_subprocess_exec(
            *BOTPLANE, "backup", file, env=environment, cwd=tmp_path, stderr=subprocess.PIPE
        )
        caller = await asyncio.wait_for(called.get(), 60)
        assert len(list(file.parent.iterdir())) == 1
        command.send_signal(signal.SIGTERM)
        _, said = await command.communicate()
        caller.close()
        while not called.empty():
            called.get_nowait().close()
    assert (command.returncode, said) == (1, b"botplane: Interrupted. No backup was made\n")
    assert list(file.parent.iterdir()) == []
