"""Rotation, which must never lock anyone out; pods; and workers that take over from one another."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from unittest.mock import ANY

import httpx
import pytest

from tests.support.backends import plain_nats
from tests.support.hosts import ClusterHost, LocalHost
from tests.support.sshd import OTHER_LINES, needs_sshd, through
from tests.support.waiting import eventually

pytestmark = needs_sshd


def only_the_current_key_works(box):
    def tidy():
        (line,) = filter(None, box.sshd.our_lines())
        return line.endswith(box.aim()["public_key"])

    eventually(tidy, 40)
    assert [box.sshd.lets_in(key) for key in box.private_keys()].count(True) == 1
    assert box.post("ssh-test")["success"]


def test_the_old_key_is_refused_the_new_one_works_and_other_lines_are_untouched(box):
    before = box.connect(options='from="127.0.0.1" ').get("ssh-fingerprint")["fingerprint"]
    box.sshd.keys_file.chmod(0o640)
    rotated = box.post("rotate-ssh-key")
    after = box.get("ssh-fingerprint")["fingerprint"]
    message = "SSH key rotation completed successfully"
    assert rotated == {"success": True, "fingerprint": after, "rotated_at": ANY, "message": message}
    assert after != before
    box.host.settle()
    by_admin = box.host.get("/api/v1/log", bot_id=box.name, actor="admin-token", domain="ssh")
    assert {"ssh.key_activated", "ssh.key_dropped"} <= {e["type"] for e in by_admin["items"]}
    assert (
        box.sshd.keys_file.read_text()
        == f'{OTHER_LINES}from="127.0.0.1" {box.aim()["public_key"]}\n'
    )
    assert box.sshd.keys_file.stat().st_mode & 0o777 == 0o640
    assert [box.sshd.lets_in(key) for key in box.private_keys()] == [False, True]
    assert through(box.reaches("connected")["tunnels"][0]["local_port"], b"still") == b"still"
    (entry,) = box.audit(event_type="key_rotation")
    assert (entry["username"], entry["source_ip"], after in entry["details"]) == (
        "admin-token",
        "127.0.0.1",
        True,
    )


@pytest.mark.parametrize(
    ("exists", "step"),
    [(False, "append new key to authorized_keys"), (True, "connect with the new key")],
)
def test_a_rotation_that_fails_leaves_the_old_key(box, exists, step):
    before = box.connect().get("ssh-fingerprint")
    wrong = box.sshd.home / "it's not $this"
    if exists:
        wrong.write_text(box.aim()["public_key"] + "\n")
    box.aim(authorized_keys_path=str(wrong))
    box.post("ssh-reconnect")
    failed = box.post("rotate-ssh-key")
    assert failed == {"success": False, "message": ANY}
    assert failed["message"].startswith(f"Key rotation failed: failed to {step}")
    assert box.get("ssh-fingerprint") == before
    eventually(lambda: not exists or wrong.read_text().count("\n") == 1)
    only_the_current_key_works(box)


def test_a_file_without_the_current_key_is_left_alone(box):
    box.sshd.keys_file.with_name("authorized_keys2").write_text(box.aim()["public_key"])
    assert box.post("ssh-test")["success"]
    assert "the current key is not in" in box.post("rotate-ssh-key")["message"]
    assert box.sshd.keys_file.read_text() == OTHER_LINES


def test_it_is_no_success_while_the_old_key_still_logs_in_and_comments_stay(box):
    public = box.aim()["public_key"]
    box.sshd.keys_file.with_name("authorized_keys2").write_text(public)
    rotated = box.connect(options=f"# was {public}\n").post("rotate-ssh-key")
    assert (rotated["success"], "still accepts it" in rotated["message"]) == (False, True)
    assert box.sshd.our_lines() == [f"# was {public}", box.aim()["public_key"], ""]


# Lets each rotation take as many steps as its instance's id, and kills botplane once all have.
STALLING = """
import asyncio, collections, os
from botplane.adapters.ssh.connection import Connection
from botplane.projections.ssh.repository import SshRepository
from botplane.consumers.ssh import actions, link
from botplane.runtime.cli import main

steps_left, stalled = {}, []

def counting(step):
    async def counted(*arguments):
        result = await step(*arguments)
        trivial = arguments[1:2] == ("true",)
        if (task := asyncio.current_task()) in steps_left and not trivial:
            steps_left[task] -= 1
            if not steps_left[task]:
                stalled.append(task)
                print(f"Stalled {len(stalled)}", flush=True)
                if len(stalled) == STEPS:
                    os.kill(os.getpid(), 9)
                await asyncio.Event().wait()
        return result
    return counted

async def rotate(link, *rest, rotate=actions.rotate):
    steps_left[asyncio.current_task()] = link.instance.id
    return await rotate(link, *rest)

actions.rotate = rotate
for owner, name in ((SshRepository, "change"), (Connection, "run"), (link.Link, "dial")):
    setattr(owner, name, counting(getattr(owner, name)))
main()
"""
STEPS = 8  # store, append, prove, activate, reconnect, prove again, remove, drop


def test_a_crash_after_any_step_leaves_a_working_key(tmp_path, ssh_settings, new_box):
    with LocalHost(tmp_path / "host", **ssh_settings) as host:
        plain, host.command = host.command, (sys.executable, "-c", f"STEPS = {STEPS}{STALLING}")
        host.start()
        boxes = [new_box(host) for _ in range(STEPS)]
        sshd = boxes[0].sshd
        for box in boxes:
            sshd.install(box.aim()["public_key"] + "\n")
            assert box.post("ssh-test")["success"]
        for box in boxes:  # one at a time, since they share the file
            with suppress(httpx.TransportError):
                host.admin.post(f"{box.path}/rotate-ssh-key", timeout=httpx.Timeout(10, read=0.1))
            eventually(lambda box=box: f"Stalled {box.id}" in host.output)
        assert host.process.wait(30) == -signal.SIGKILL

        host.command = plain
        host.start()
        for box in boxes:
            box.reaches("connected")
        current = {box.aim()["public_key"] for box in boxes}
        eventually(lambda: set(filter(None, sshd.our_lines())) == current, 40)
        for number, box in enumerate(boxes, 1):
            assert [sshd.lets_in(key) for key in box.private_keys()] == [number < 4, number >= 4]


@pytest.mark.skipif(os.geteuid() != 0, reason="a pod is entered as root")
def test_a_pod_gets_its_key_and_a_rotated_one_survives_its_restart(
    tmp_path, ssh_settings, sshd, new_box
):
    def start_container():
        """With an empty home, a host key of its own, and the manifest's hook."""
        sshd.kill()
        sshd.keys_file.write_text("")
        sshd.new_host_key()
        container = host.cluster.objects["Deployment", box.name]["spec"]["template"]["spec"][
            "containers"
        ][0]
        hook = container["lifecycle"]["postStart"]["exec"]["command"]
        subprocess.run(
            hook,
            env=host.environment_of(box.name) | {"HOME": str(sshd.home), "PATH": os.defpath},
            check=True,
        )
        sshd.start()

    with ClusterHost(tmp_path / "host", **ssh_settings, BOTPLANE_SSH_POD_PORT=sshd.port) as host:
        box = new_box(host.start(forked=False))  # loads the SSH and Kubernetes libraries itself
        host.reaches(box.instance, "running")
        start_container()
        host.cluster.pod_ip = "127.0.0.1"
        host.cluster.mend_pods(box.name)
        box.reaches("connected")

        host.cluster.fail_with = 503
        assert (
            "failed to give the new key to the orchestrator"
            in box.post("rotate-ssh-key")["message"]
        )
        host.cluster.fail_with = None
        pod = host.run_of(box.name)
        assert box.post("rotate-ssh-key")["success"]
        assert host.run_of(box.name) == pod

        sshd.kill()
        start_container()
        host.cluster.delete("Pod", host.cluster.pods(box.name)[0]["metadata"]["name"])
        eventually(lambda: box.post("ssh-test")["success"])
        assert [sshd.lets_in(key) for key in box.private_keys()] == [False, False, True]


def test_any_process_can_ask_and_another_takes_over_from_a_dead_owner(
    tmp_path, ssh_settings, database_url, new_box
):
    with plain_nats(tmp_path / "nats") as url:
        shared = ssh_settings | {
            "BOTPLANE_NATS_URL": url,
            "BOTPLANE_DATABASE_URL": database_url,
            "BOTPLANE_SECRET_KEY": "A" * 43,
            "BOTPLANE_PUBLIC_URL": "http://127.0.0.1:9",
        }
        with (
            LocalHost(tmp_path / "a", **shared) as first,
            LocalHost(tmp_path / "b", **shared) as second,
        ):
            box = new_box(first.start()).connect()
            box.host = second.start()
            before = box.reaches("connected")
            assert box.post("rotate-ssh-key")["success"]
            assert (
                box.get("ssh-status")["tunnels"][0]["local_port"]
                == before["tunnels"][0]["local_port"]
            )

            first.stop(signal.SIGKILL)
            taken = eventually(
                lambda: (
                    (s := box.reaches("connected"))["tunnels"][0]["created_at"]
                    > before["tunnels"][0]["created_at"]
                    and s
                ),
                40,
            )
            assert through(taken["tunnels"][0]["local_port"], b"taken over") == b"taken over"
            assert taken["health"]["successful_checks"] >= before["health"]["successful_checks"]
            only_the_current_key_works(box)
