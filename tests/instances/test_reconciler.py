"""Converging on the desired state, whatever fails on the way."""

import itertools
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from tests.support import sse
from tests.support.hosts import INSTANCES, ClusterHost, LocalHost
from tests.support.server import alive, bot_path
from tests.support.waiting import eventually

STEPS = 8


@pytest.fixture(scope="module")
def running_host(tmp_path_factory):
    with ClusterHost(tmp_path_factory.mktemp("host")) as host:
        yield host.start()
        assert "Traceback" not in host.output


@pytest.fixture
def host(running_host):
    yield running_host
    cluster = running_host.cluster
    cluster.before_write = cluster.after_write = cluster.fail_with = None
    running_host.clear()


def once_at(step):
    counter = itertools.count()
    return lambda *_: 500 if next(counter) == step else None


def whole(host, instance):
    assert len(host.traces_of(instance["name"])) == STEPS
    assert len(host.cluster.pods(instance["name"])) == 1
    assert host.get(bot_path(instance["name"], "/keys"))["total"] == 1


@pytest.mark.parametrize("when", ["before_write", "after_write"])
@pytest.mark.parametrize("step", range(STEPS))
def test_an_api_failure_at_any_step_of_create_or_delete_converges(host, when, step):
    setattr(host.cluster, when, once_at(step))
    whole(host, instance := host.running())
    setattr(host.cluster, when, once_at(step))
    assert host.admin.delete(instance["path"]).status_code == 204
    assert host.cluster.objects == {}


def test_a_crash_after_any_step_of_create_or_delete_converges(host):
    """Each instance is stalled after a different step, and one kill catches them all there."""
    stalled = set()

    def stall(method, kind, name):
        _, doing, step = name.split("-")[:3]
        done = sum(w[2].startswith(f"bot-{doing}-{step}") for w in accepted)
        if done >= int(step):
            stalled.add((doing, step))
            return 503
        accepted.append((method, kind, name))
        return None

    def delete(instance):
        with suppress(httpx.TransportError):
            host.admin.delete(instance["path"])

    accepted = []
    leaving = [host.running(f"leaving {step}") for step in range(STEPS)]
    host.cluster.before_write = stall
    coming = [host.create(f"coming {step}") for step in range(STEPS)]
    with ThreadPoolExecutor(STEPS) as pool:
        pool.map(delete, leaving)
        eventually(lambda: len(stalled) == 2 * STEPS)
        assert [len(host.traces_of(instance["name"])) for instance in coming] == list(range(STEPS))
        host.stop(signal.SIGKILL)
    host.cluster.before_write = None
    host.start()

    for instance in coming:
        host.reaches(instance, "running")
        whole(host, instance)
    eventually(lambda: len(host.get(INSTANCES)) == STEPS)
    eventually(lambda: len(host.cluster.objects) == STEPS * STEPS)
    eventually(lambda: host.get("/bots", q="leaving")["total"] == 0)


def test_a_rebuild_calls_nothing_and_a_restart_changes_nothing(host):
    instance = host.running()
    host.admin.post(f"{host.running()['path']}/stop")
    host.admin.delete(host.running()["path"])
    before = host.get(INSTANCES), host.cluster.objects, host.run_of(instance["name"])
    writes = len(host.cluster.writes)

    host.stop()
    shutil.rmtree(host.data / "postgres")
    host.cluster.calls.clear()
    host.start()
    eventually(lambda: ("GET", "Service", f"{instance['name']}-vnc") in host.cluster.calls)
    assert host.cli("replay", "--verify").returncode == 0  # which also lets the first pass end

    host.cluster.calls.clear()
    assert host.cli("replay").returncode == 0
    assert host.cluster.calls == []
    assert len(host.cluster.writes) == writes
    assert (host.get(INSTANCES), host.cluster.objects, host.run_of(instance["name"])) == before


def test_the_fifty_first_gets_409_and_ports_come_back(host):
    def create(number):
        return host.admin.post(INSTANCES, json={"display_name": f"Many {number}"})

    with ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(create, range(51)))
    made = [answer.json() for answer in answers if answer.status_code == 201]
    (refused,) = [answer for answer in answers if answer.status_code != 201]
    assert refused.status_code == 409
    assert refused.json() == {"detail": "No NodePorts are available in 30100-30199"}
    assert len({i["id"] for i in made}) == len({i["name"] for i in made}) == 50
    pairs = sorted((i["nodeport_chrome"], i["nodeport_terminal"]) for i in made)
    assert pairs == [(port, port + 1) for port in range(30100, 30200, 2)]

    # A delete would queue behind the creations, and it waits only so long.
    eventually(lambda: all(i["status"] == "running" for i in host.get(INSTANCES)), 60)
    assert host.admin.delete(f"{INSTANCES}/{made[7]['id']}").status_code == 204
    again = create(51).json()
    assert again["nodeport_chrome"] == made[7]["nodeport_chrome"]
    assert again["id"] > max(i["id"] for i in made)


def test_drift_is_repaired_and_a_cause_is_in_the_timeline(host):
    name = (instance := host.running())["name"]
    host.cluster.delete("Deployment", name)
    host.cluster.delete("Secret", f"{name}-keys")
    eventually(lambda: len(host.traces_of(name)) == STEPS)
    for reason, cause in (
        ("ImagePullBackOff", "image"),
        ("CrashLoopBackOff", "crash"),
        ("Unschedulable", "schedul"),
    ):
        host.cluster.break_pods(name, reason)
        host.reaches(instance, "error")
        eventually(lambda cause=cause: cause in (host.cause(instance) or "").lower())
        host.cluster.mend_pods(name)
        host.reaches(instance, "running")


def test_a_taken_nodeport_is_named_and_waited_out(host):
    ports = {"type": "NodePort", "ports": [{"port": 80, "nodePort": 30100}]}
    host.cluster.put(
        {"apiVersion": "v1", "kind": "Service", "metadata": {"name": "theirs"}, "spec": ports}
    )
    host.reaches(instance := host.create(), "error")
    eventually(lambda: "30100" in (host.cause(instance) or ""))
    keys = bot_path(instance["name"], "/keys")
    host.admin.delete(f"{keys}/{host.get(keys)['items'][0]['id']}")
    assert host.admin.post(f"{instance['path']}/stop").json() == {"status": "stopped"}
    host.cluster.delete("Service", "theirs")
    host.admin.post(f"{instance['path']}/start")
    assert host.get(keys)["total"] == 0
    host.reaches(instance, "running")


def test_with_the_api_down_an_action_is_a_500_that_stays_queued(host):
    instance, bystander = host.running(), host.running()
    host.cluster.fail_with = 503
    host.cluster.cut_streams()
    assert (
        host.get("/health").items() >= {"status": "unhealthy", "kubernetes": "disconnected"}.items()
    )
    assert host.admin.get(f"{instance['path']}/logs").status_code == 500
    response = host.admin.post(f"{instance['path']}/stop")
    assert response.status_code == 500
    assert "503" in response.json()["detail"]
    assert response.json()["detail"].endswith("The request stays queued")
    assert host.get(bystander["path"])["status"] == "running"
    host.cluster.fail_with = None
    host.reaches(instance, "stopped")

    host.cluster.delete("Service", service := f"{bystander['name']}-vnc")  # the watch is back too
    eventually(lambda: ("Service", service) in host.cluster.objects)


def test_a_repair_that_is_refused_is_an_error(host):
    instance = host.running()
    host.cluster.before_write = lambda *_: 403
    host.cluster.delete("Deployment", instance["name"])
    host.reaches(instance, "error")
    eventually(lambda: "403" in (host.cause(instance) or ""))


def test_asking_for_the_head_of_a_log_leaves_no_stream_open(host):
    instance = host.running()
    watches = eventually(lambda: host.cluster.streams)
    assert {host.admin.head(f"{instance['path']}/logs").status_code for _ in range(20)} == {200}
    eventually(lambda: host.cluster.streams <= watches, 5)


def test_a_slow_deletion_hides_the_instance_but_holds_its_name(host):
    instance = host.running("Slow")
    host.cluster.linger()
    with ThreadPoolExecutor(1) as pool:
        deleting = pool.submit(host.admin.delete, instance["path"])
        eventually(lambda: host.admin.get(instance["path"]).status_code == 404)
        assert (
            "still being deleted" in host.admin.post(INSTANCES, json={"display_name": "Slow"}).text
        )
        host.cluster.linger(False)
    assert deleting.result().status_code == 204
    assert host.running("Slow")


def test_keys_old_and_new_are_masked_in_logs_and_a_line_cannot_forge_an_event(host):
    host.admin.put("/api/v1/settings", json={"brave_api_key": "the-old-brave-key"})
    name = (instance := host.running(openai_api_key="sk-my-own-1234"))["name"]
    host.admin.put("/api/v1/settings", json={"openai_api_key": "sk-global-5678"})
    own = host.environment_of(name)["BOTPLANE_API_KEY"]
    host.cluster.log(name, f"the-old-brave-key sk-my-own-1234 sk-global-5678 {own}\revent: forged")
    with sse.listen(host.admin, f"{instance['path']}/logs", follow=False) as stream:
        assert list(stream) == [
            {"data": f"****-key ****1234 ****5678 ****{own[-4:]} event: forged"}
        ]


def test_local_instances_stop_with_up_start_with_it_and_leave_no_orphans(tmp_path):
    with LocalHost(tmp_path, BOTPLANE_STALE_AFTER_SECONDS=1) as host:
        running, stopped = host.start().running(), host.running()
        eventually(lambda: "bot.first_seen" in host.timeline(stopped["name"]))
        host.admin.post(f"{stopped['path']}/stop")
        stale_before = host.timeline(stopped["name"]).count("bot.went_stale")
        pid = host.run_of(running["name"])
        assert host.cli("replay").returncode == 0
        assert host.run_of(running["name"]) == pid

        for signum in (signal.SIGTERM, signal.SIGKILL):
            _, children = host.stop(signum)
            eventually(lambda children=children: not any(map(alive, children)))
            host.start()
            eventually(lambda: host.run_of(running["name"]))
            assert (host.get(stopped["path"])["status"], host.run_of(stopped["name"])) == (
                "stopped",
                None,
            )

        host.beat(stopped["name"])  # a straggler
        host.beat("witness")
        host.await_timeline("witness", "bot.first_seen", "bot.went_stale")
        assert host.timeline(stopped["name"]).count("bot.went_stale") == stale_before


def test_a_local_command_that_keeps_failing_is_an_error_with_its_cause(tmp_path):
    command = f"{sys.executable} -c 'print(\"giving up\"); raise SystemExit(3)'"
    with LocalHost(tmp_path, BOTPLANE_LOCAL_COMMAND=command) as host:
        host.reaches(instance := host.start().create(), "error")
        eventually(lambda: "status 3" in (host.cause(instance) or ""))
        assert "data: giving up" in host.admin.get(f"{instance['path']}/logs?follow=false").text
