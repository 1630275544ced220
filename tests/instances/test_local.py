"""The local orchestrator, with real processes."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import psutil
import pytest
import uvloop

from botplane.adapters.instances.local import Local, instance, logfile, supervisor
from botplane.adapters.instances.orchestrator import DesiredState, Observed
from botplane.core.errors import Failed
from tests.support.waiting import soon

KEY = "sk-very-secret-1234"
DESIRED = DesiredState(
    1, "bot-a", True, "a1", "1", "1", "1Gi", "1Gi", {}, 1, 2, {"SOME_KEY": KEY}, "{}"
)
STOPPED = replace(DESIRED, running=False)
PLAIN = "echo $$; exec sleep 60"
STUBBORN = f"trap '' TERM; {PLAIN}"
FAMILY = f"env -i sleep 60 & echo $!; setsid sleep 60 & echo $!; {PLAIN}"


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    monkeypatch.setattr(supervisor, "UP_SECONDS", 0.01)
    monkeypatch.setattr(supervisor, "FIRST_DELAY_SECONDS", 0.01)
    monkeypatch.setattr(instance, "STOP_SECONDS", 0.3)
    monkeypatch.setattr(instance, "CLOSE_SECONDS", 0.3)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "instances"


@pytest.fixture
async def new_local(folder):
    made = []

    def make(script=PLAIN, *, command=(), folder=folder):
        made.append(Local(folder, ["sh", "-c", script] if command == () else command))
        return made[-1]

    yield make
    for local in made:
        await local.close()


async def reach(local, phase, desired=DESIRED):
    async def check():
        observed = await local.observe(desired)
        return observed.phase == phase and observed

    return await soon(check)


async def printed(local, count, desired=DESIRED):
    lines = await local.logs(desired.id, desired.name, 1000, True)
    async with asyncio.timeout(20):
        return [await anext(lines) for _ in range(count)]


async def logged(local, desired=DESIRED):
    return [line async for line in await local.logs(desired.id, desired.name, 1000, False)]


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False


async def test_an_instance_gets_its_own_folder_and_none_of_our_environment(
    new_local, folder, monkeypatch
):
    monkeypatch.setenv("BOTPLANE_ADMIN_TOKEN", "ours")
    monkeypatch.setenv("LC_TIME", "C")
    local = new_local(command=["sleep", "60"])
    assert not folder.exists()
    await local.apply(DESIRED)
    await reach(local, "running")

    home = folder / "bot-a"
    process = psutil.Process(json.loads((home / ".botplane-process").read_text())[1])
    allowed = ("PATH", "LANG", "TZ", "TMPDIR")
    assert process.environ() == {
        **{name: value for name, value in os.environ.items() if name in allowed or "LC_" in name},
        "SOME_KEY": KEY,
        "HOME": str(home),
        "BOTPLANE_CONFIG": str(home / "clawdbot.json"),
        "PYTHONUNBUFFERED": "1",
    }
    assert process.cwd() == str(home)
    assert os.getsid(0) not in (os.getsid(process.pid), os.getsid(process.ppid()))
    modes = [path.stat().st_mode & 0o777 for path in (folder, home, home / "clawdbot.json")]
    assert modes == [0o700, 0o700, 0o600]


async def test_a_key_never_reaches_the_disk(new_local, folder):
    local = new_local("echo key $SOME_KEY > /dev/stderr; exec sleep 60")
    await local.apply(DESIRED)
    assert await printed(local, 1) == ["key ****1234"]
    assert not any(KEY in path.read_text() for path in (folder / "bot-a").iterdir())


async def test_the_same_desired_state_corrects_the_config_and_restarts_nothing(new_local, folder):
    local, config = new_local(), folder / "bot-a/clawdbot.json"
    await local.apply(DESIRED)
    await reach(local, "running")
    for damage in (config.unlink, lambda: config.write_text("[]")):
        damage()
        await local.apply(DESIRED)
        assert config.read_text() == "{}"
        assert await local.observe(DESIRED) == Observed("running")
    await local.apply(STOPPED)
    await reach(local, "stopped", STOPPED)
    assert len(await logged(local)) == 1
    assert not config.exists()


async def test_a_new_revision_starts_only_when_the_old_process_is_gone(new_local):
    local = new_local(
        f"test -e pid && kill -0 $(cat pid) 2>&- && echo twice; echo $$ > pid; {STUBBORN}"
    )
    await local.apply(DESIRED)
    [old] = await printed(local, 1)
    for revision in ("b2", "c3"):
        await local.apply(newest := replace(DESIRED, revision=revision))
    assert alive(old)
    assert await local.observe(newest) == Observed("starting")
    await reach(local, "running", newest)
    _, new = await printed(local, 2)
    assert (alive(old), alive(new)) == (False, True)


async def test_stopping_gives_the_whole_group_time_and_leaves_nobody(new_local):
    child = "trap 'sleep 0.05; echo saved; exit' TERM; echo $$; while :; do sleep 0.02; done"
    local = new_local(command=["sh", "-c", f'sh -c "$0" & {FAMILY}', child])
    await local.apply(DESIRED)
    pids = await printed(local, 4)
    await local.apply(STOPPED)
    assert await local.observe(STOPPED) == Observed("stopping")
    await reach(local, "stopped", STOPPED)
    assert "saved" in await logged(local)
    assert not any(map(alive, pids))


async def test_a_crash_loop_is_an_error_until_a_steady_run(new_local, folder, monkeypatch):
    monkeypatch.setattr(supervisor, "STEADY_SECONDS", 0.5)
    local = new_local("test -e mended && echo mended && exec sleep 60; echo crash; exit 3")
    await local.apply(DESIRED)
    looping = await reach(local, "error")
    assert looping.cause == "Crash loop: the process exited with status 3"
    (folder / "bot-a/mended").touch()
    async for line in await local.logs(1, "bot-a", 100, True):
        assert await local.observe(DESIRED) == looping
        if line == "mended":
            break
    assert await reach(local, "running") == Observed("running")


async def test_the_delay_doubles_up_to_a_cap(new_local, monkeypatch):
    monkeypatch.setattr(supervisor, "FIRST_DELAY_SECONDS", 0.1)
    monkeypatch.setattr(supervisor, "LONGEST_DELAY_SECONDS", 0.2)
    local = new_local("date +%s.%N")
    await local.apply(DESIRED)
    gaps = [b - a for a, b in pairwise(map(float, await printed(local, 4)))]
    assert all(gap >= least for gap, least in zip(gaps, (0.1, 0.2, 0.2), strict=True))
    assert local._instances[1]._current._delay == 0.2


async def test_a_command_that_cannot_be_run_says_why_and_is_tried_again(new_local, tmp_path):
    local = new_local(command=[str(tmp_path / "sleep"), "60"])
    await local.apply(DESIRED)
    cause = (await reach(local, "error")).cause
    assert cause == f"Cannot run {tmp_path}/sleep: No such file or directory"
    (tmp_path / "sleep").symlink_to(shutil.which("sleep"))
    await reach(local, "running")


async def test_watching_alone_shows_every_phase(new_local):
    local, names = new_local(), asyncio.Queue()
    watching = asyncio.create_task(local.watch(names.put_nowait))
    phases = []
    for desired, goal in ((DESIRED, "running"), (STOPPED, "stopped")):
        await local.apply(desired)
        while goal not in phases:
            assert await asyncio.wait_for(names.get(), 20) == "bot-a"
            phases.append((await local.observe(desired)).phase)
    watching.cancel()
    assert list(dict.fromkeys(phases)) == ["starting", "running", "stopping", "stopped"]


async def test_closing_ends_stubborn_instances_together(new_local, folder, monkeypatch):
    monkeypatch.setattr(instance, "STOP_SECONDS", 30)
    local = new_local(STUBBORN)
    wishes = [replace(DESIRED, id=id, name=f"bot-{id}") for id in range(3)]
    for desired in wishes:
        await local.apply(desired)
    pids = [(await printed(local, 1, desired))[0] for desired in wishes]
    await local.apply(replace(wishes[0], revision="b2"))
    began = time.monotonic()
    await local.close()
    assert time.monotonic() - began < 2
    assert not any(map(alive, pids))
    assert not list(folder.glob("*/clawdbot.json"))
    with pytest.raises(Failed, match="shutting down"):
        await local.apply(DESIRED)


async def test_removing_deletes_the_folder_and_ends_the_log(new_local, folder):
    local = new_local(f"mkdir -p cache/a; chmod 500 cache; {STUBBORN}")
    lines = await local.logs(1, "bot-a", 100, True)
    await local.apply(DESIRED)
    pid = await anext(lines)
    await soon(lambda: local.remove(1, "bot-a"))
    assert [line async for line in lines] == []
    assert [line async for line in await local.logs(1, "bot-a", 100, True)] == []
    assert not alive(pid)
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize("owner", ["7", None])
async def test_a_folder_of_another_or_of_nobody_is_left_alone(new_local, folder, owner):
    home = folder / "bot-a"
    home.mkdir(parents=True)
    (home / "output.log").write_text("theirs\n")
    if owner:
        (home / ".botplane-id").write_text(owner)
    local = new_local()
    with pytest.raises(Failed, match="belongs to") as refusal:
        await local.apply(DESIRED)
    assert await local.observe(DESIRED) == Observed("error", refusal.value.message)
    assert await logged(local) == []
    assert await local.remove(1, "bot-a")
    assert (home / "output.log").read_text() == "theirs\n"


async def test_an_unusable_folder_is_a_plain_failure(new_local, folder):
    folder.touch()
    with pytest.raises(Failed, match="Cannot use the folder"):
        await new_local().ping()


async def test_a_flood_neither_stalls_the_loop_nor_fills_the_disk(new_local, folder, monkeypatch):
    monkeypatch.setattr(logfile, "FILE_BYTES", 100_000)
    local = new_local("yes | head -c 600000; head -c 300000 /dev/zero; echo; echo end; sleep 60")
    await local.apply(DESIRED)
    longest = 0
    async with asyncio.timeout(20):
        while [line async for line in await local.logs(1, "bot-a", 1, False)] != ["end"]:
            before = time.thread_time()
            await asyncio.sleep(0.005)
            longest = max(longest, time.thread_time() - before)
    assert longest < 0.2
    sizes = [path.stat().st_size for path in folder.glob("bot-a/output.log*")]
    assert len(sizes) == 2
    assert max(sizes) <= 100_000


async def test_an_instance_whose_reaper_is_killed_is_replaced(new_local):
    local = new_local(FAMILY)
    await local.apply(DESIRED)
    await reach(local, "running")
    pids = await printed(local, 3)
    psutil.Process(int(pids[-1])).parent().kill()
    assert [alive(pid) for pid in await printed(local, 6)] == [False] * 3 + [True] * 3


HOST = f"""
import asyncio, pathlib, sys
from botplane.adapters.instances.local import Local
from botplane.adapters.instances.orchestrator import Wish

async def main():
    local = Local(pathlib.Path(sys.argv[1]), ["sh", "-c", {FAMILY!r}])
    for id in (1, 2):
        desired = Wish(id, f"bot-{{id}}", True, "a", "", "", "", "", {{}}, 1, 2, {{}}, "{{}}")
        await local.apply(desired)
        while (await local.observe(desired)).phase != "running":
            await asyncio.sleep(0.01)
        lines = await local.logs(id, desired.name, 3, True)
        print(*[await anext(lines) for _ in range(3)], flush=True)
    await asyncio.sleep(60)

asyncio.run(main())
"""


async def test_nothing_outlives_a_killed_botplane_or_else_the_next_start(new_local, folder):
    with subprocess.Popen([sys.executable, "-c", HOST, folder], stdout=subprocess.PIPE) as host:
        try:
            attended, abandoned = (host.stdout.readline().split() for _ in range(2))
            reaper = psutil.Process(int(abandoned[-1])).parent()
            reaper.suspend()
        finally:
            host.kill()
    reaper.kill()
    await soon(lambda: not (folder / "bot-1/clawdbot.json").exists())
    assert [alive(pid) for pid in attended + abandoned] == [False] * 3 + [True] * 3

    await new_local().ping()
    assert not any(map(alive, abandoned))
    assert not (folder / "bot-2/clawdbot.json").exists()


async def test_a_process_with_a_reused_pid_is_spared(new_local, folder):
    await new_local().apply(STOPPED)
    home = folder / "bot-a"
    with subprocess.Popen(["sleep", "60"], cwd=home, start_new_session=True) as stranger:
        try:
            earlier = psutil.Process(stranger.pid).create_time() - 5
            (home / ".botplane-process").write_text(json.dumps([str(home), stranger.pid, earlier]))
            await new_local().ping()
            assert stranger.poll() is None
        finally:
            stranger.kill()


async def test_a_copy_of_the_folder_leaves_the_originals_processes_alone(
    new_local, folder, tmp_path
):
    local = new_local()
    await local.apply(DESIRED)
    await reach(local, "running")
    [pid] = await printed(local, 1)
    await new_local(folder=shutil.copytree(folder, tmp_path / "copy")).ping()
    assert alive(pid)


def test_it_runs_under_uvloop_and_leaks_no_descriptor(folder):
    async def cycle():
        local = Local(folder, ["sh", "-c", PLAIN])
        lines = await local.logs(1, "bot-a", 0, True)
        await local.apply(DESIRED)
        os.kill(int(await anext(lines)), signal.SIGKILL)
        pid = await anext(lines)
        await local.close()
        assert not alive(pid)

    async def main():
        await cycle()
        before = psutil.Process().num_fds()
        await cycle()
        await soon(lambda: psutil.Process().num_fds() <= before)

    uvloop.run(main())


async def test_the_sample_bot_heartbeats_tries_again_and_stops_cleanly(new_local, monkeypatch):
    monkeypatch.setattr(instance, "STOP_SECONDS", 5)
    requests = []

    async def answer(reader, writer):
        with closing(writer):
            if (head := await reader.readuntil(b"\r\n\r\n")).startswith(b"GET"):
                writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n[]")
                return
            requests.append((head.decode(), json.loads(await reader.readuntil(b"}"))))
            if len(requests) > 1:
                writer.write(b"HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\n\r\n")

    async with await asyncio.start_server(answer, "127.0.0.1") as server:
        environment = {
            "BOTPLANE_URL": f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/",
            "BOTPLANE_BOT_ID": "bot-a",
            "BOTPLANE_API_KEY": KEY,
        }
        local = new_local(command=None)
        await local.apply(replace(DESIRED, environment=environment, config='{"token": "hush"}'))
        await printed(local, 3)
        await local.apply(STOPPED)
        await reach(local, "stopped", STOPPED)

    started, failed, *rest = (line.partition("Z ")[2] for line in await logged(local))
    assert started == 'Sample bot bot-a started; config keys: ["token"]'
    assert failed.startswith("Heartbeat failed")
    assert rest == ["Heartbeat sent", "Heartbeat sent", "Sample bot bot-a stopped"]
    (_, first), (head, second), (_, last) = requests
    assert head.startswith("POST /ingest/heartbeat ")
    assert f"x-api-key: {KEY}" in head
    assert second == {
        "bot_id": "bot-a",
        "run_id": first["run_id"],
        "status": "RUNNING",
        "runtime_mode": "PAPER",
        "strategy_name": "sample",
    }
    assert last == second | {"status": "STOPPED"}


async def test_a_process_that_is_left_to_finish_gets_no_signal_and_no_successor(new_local):
    local, before = new_local(), datetime.now(UTC)
    await local.apply(DESIRED)
    (pid,) = await printed(local, 1)
    assert not await local.let_finish(STOPPED, before)
    assert not await local.let_finish(DESIRED, datetime.now(UTC))
    assert await local.let_finish(STOPPED, datetime.now(UTC))
    assert alive(pid)
    os.kill(int(pid), signal.SIGKILL)
    await reach(local, "stopped", STOPPED)
    assert not await local.let_finish(STOPPED, datetime.now(UTC))
    assert await logged(local) == [pid]


async def test_a_process_started_since_a_restart_was_asked_for_is_that_restart(new_local):
    local, asked_at, restarted = new_local(), datetime.now(UTC), replace(DESIRED, revision="b2")
    await local.apply(DESIRED)
    (pid,) = await printed(local, 1)
    assert not await local.let_finish(restarted, asked_at)
    await local.apply(restarted)
    await reach(local, "running", restarted)
    assert alive(pid)

    configured = replace(DESIRED, revision="c3", config="[]")
    assert not await local.let_finish(configured, asked_at)
    await local.apply(configured)
    await reach(local, "running", configured)
    assert not alive(pid)
