"""The Kubernetes orchestrator, through the real client, against a stand-in for the API server."""

import asyncio
import json
import re
import ssl
import subprocess
import sys
from base64 import b64decode, b64encode
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from ipaddress import ip_address
from pathlib import Path

import kubernetes_validate
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from botplane.adapters.instances.kubernetes import Kubernetes, api, logs, status, watching
from botplane.adapters.instances.kubernetes.drift import corrected, thousandths
from botplane.adapters.instances.kubernetes.failures import safe_line
from botplane.adapters.instances.kubernetes.manifests import CLAIM, deployment
from botplane.adapters.instances.orchestrator import VOLUMES, DesiredState, Observed
from botplane.core.errors import Failed
from tests.support.cluster import Cluster
from tests.support.waiting import soon

NAME, IMAGE, KEY = "bot-alpha", "registry.example/bot:1", "sk-ant-0123456789abcdefghij"
DESIRED = DesiredState(
    id=7,
    name=NAME,
    running=True,
    revision="a1",
    cpu_request="0.5",
    cpu_limit="2000m",
    memory_request="1024Mi",
    memory_limit="1.5Gi",
    storage=dict.fromkeys(VOLUMES, "5120Mi"),
    nodeport_chrome=30100,
    nodeport_terminal=30101,
    environment={"ANTHROPIC_API_KEY": KEY, "PIN": "k9x2", "BOTPLANE_BOT_ID": NAME},
    config='{\n"wallet": "correct horse battery staple", "word": "hunter2"}',
)
STOPPED = replace(DESIRED, running=False)
CLAIMS = [(CLAIM, f"{NAME}-{volume}") for volume in ("clawdbot", "homebrew", "clawd", "chrome")]
SECRET, CONFIG = ("Secret", f"{NAME}-keys"), ("ConfigMap", f"{NAME}-config")
DEPLOYMENT, SERVICE = ("Deployment", NAME), ("Service", f"{NAME}-vnc")
CREATED = [*CLAIMS, SECRET, CONFIG, DEPLOYMENT, SERVICE]
DELETED = [DEPLOYMENT, SERVICE, *CLAIMS, SECRET, CONFIG]
POD = "spec.template.spec"
BOT = f"{POD}.containers.0"
CLIENT = "botplane.adapters.instances.kubernetes.client"


@pytest.fixture(scope="module")
def validate():
    """Strictly, and each distinct manifest once."""
    done = set()

    def check(manifest):
        identity = r'"(uid|resourceVersion|creationTimestamp)": "[^"]*"'
        if (text := re.sub(identity, "", json.dumps(manifest))) not in done:
            kubernetes_validate.validate(manifest, "1.37", strict=True)
            done.add(text)

    with pytest.MonkeyPatch.context() as patch:  # or it parses its schemas anew every time
        utils = kubernetes_validate.utils
        patch.setattr(utils, "schema_contents", cache(utils.schema_contents))
        yield check


@pytest.fixture
def cluster(tmp_path, monkeypatch, validate):
    monkeypatch.setattr(logs, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(watching, "PAUSE_SECONDS", 0.02)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "none"))  # the system's are slow to load
    with Cluster(tmp_path) as cluster:
        monkeypatch.setenv("KUBECONFIG", str(cluster.kubeconfig))
        yield cluster
    for manifest in cluster.received:
        validate(manifest)


@pytest.fixture
async def kube(cluster):
    kube = Kubernetes(cluster.namespace, IMAGE)
    yield kube
    await kube.close()


@pytest.fixture
async def applied(kube, cluster):
    await kube.apply(DESIRED)
    cluster.writes.clear()


def at(part, path):
    for step in filter(None, path.split(".")):
        part = part[int(step)] if isinstance(part, list) else part.get(step)
    return part


def edit(cluster, key, path, value):
    live, (parent, _, last) = cluster.objects[key], path.rpartition(".")
    part = at(live, parent)
    if isinstance(part, list):
        part[int(last) : int(last) + 1] = [value]
    else:
        part[last] = value
    cluster.put(live)


def foreign(kind, name, labels=None, **fields):
    metadata = {"name": name, "labels": labels or {}}
    return {"apiVersion": "v1", "kind": kind, "metadata": metadata, **fields}


async def failure(call):
    with pytest.raises(Failed) as caught:
        await call
    return caught.value


@asynccontextmanager
async def watched(kube, cluster):
    names = []
    task = asyncio.create_task(kube.watch(names.append))
    try:
        await soon(lambda: cluster.streams == 6)
        yield names
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def count(cluster, method, kind="Secret"):
    return sum(call[:2] == (method, kind) for call in cluster.calls)


async def take(lines, number):
    async with asyncio.timeout(10):
        return [await anext(lines) for _ in range(number)]


# Applying


async def test_eight_labelled_objects_are_created_in_order(kube, cluster):
    await kube.apply(DESIRED)
    assert cluster.writes == [("POST", *key) for key in CREATED]
    objects = cluster.objects
    for live in (*objects.values(), *cluster.pods(NAME)):
        assert live["metadata"]["labels"] == {
            "app.kubernetes.io/managed-by": "botplane",
            "app.kubernetes.io/instance": NAME,
            "botplane/instance-id": "7",
        }
    assert b64decode(objects[SECRET]["data"]["ANTHROPIC_API_KEY"]).decode() == KEY
    assert objects[CONFIG]["data"] == {"clawdbot.json": DESIRED.config}
    ports = [(port["port"], port["nodePort"]) for port in objects[SERVICE]["spec"]["ports"]]
    assert ports == [(6081, 30100), (6082, 30101)]
    pod, bot = at(objects[DEPLOYMENT], POD), at(objects[DEPLOYMENT], BOT)
    assert at(objects[DEPLOYMENT], "spec.strategy") == {"type": "Recreate"}
    assert pod["automountServiceAccountToken"] is pod["enableServiceLinks"] is False
    assert bot["securityContext"] == {"privileged": False}
    assert bot["envFrom"] == [{"secretRef": {"name": SECRET[1]}}]
    assert bot["resources"]["limits"] == {"cpu": "2", "memory": "1536Mi"}
    assert {mount["name"]: mount["mountPath"] for mount in bot["volumeMounts"]} == {
        "clawdbot": "/root/.clawdbot",
        "clawd": "/root/clawd",
        "chrome": "/root/.config/google-chrome",
        "homebrew": "/home/linuxbrew/.linuxbrew",
        "config": "/etc/clawdbot/clawdbot.json",
    }


def test_strict_validation_refuses_an_unknown_field(validate):
    manifest = deployment(DESIRED, IMAGE)
    at(manifest, BOT)["priviledged"] = False
    with pytest.raises(kubernetes_validate.ValidationError):
        validate(manifest)


@pytest.mark.parametrize(
    "desired", [DESIRED, STOPPED, replace(DESIRED, environment={}, config="\ud800")]
)
async def test_nothing_is_written_when_nothing_differs(kube, cluster, desired):
    await kube.apply(desired)
    await kube.apply(desired)
    assert len(cluster.writes) == 8


def test_replicas_that_are_left_out_count_as_zero():
    live = deployment(STOPPED, IMAGE)
    del live["spec"]["replicas"]
    assert corrected(live, deployment(STOPPED, IMAGE)) == live
    assert corrected(live, deployment(DESIRED, IMAGE))["spec"]["replicas"] == 1


def test_quantities_are_compared_by_value():
    same = {"2000m": "2", "1e3": "1k", "1E": "1e18", ".5Gi": "512Mi", "100u": "1m", "+1.": "1"}
    assert all(thousandths(one) == thousandths(other) > 0 for one, other in same.items())
    assert thousandths("1G") != thousandths("1Gi")
    assert thousandths("500Mb") is None


@pytest.mark.usefixtures("applied")
async def test_what_others_add_is_no_drift_and_survives_a_repair(kube, cluster):
    added = [
        (DEPLOYMENT, "metadata.labels.team", "quant"),
        (DEPLOYMENT, "spec.template.metadata.annotations.restartedAt", "noon"),
        (DEPLOYMENT, f"{POD}.containers.1", {"name": "mesh", "image": "mesh:1"}),
        (DEPLOYMENT, f"{POD}.nodeSelector", {"disk": "ssd"}),
        (CLAIMS[0], "spec.resources.requests.storage", "50Gi"),
        (SERVICE, "metadata.annotations", {"dns": "on"}),
    ]
    for addition in added:
        edit(cluster, *addition)
    before = cluster.objects[DEPLOYMENT]["spec"]["template"]
    await kube.apply(DESIRED)
    assert cluster.writes == []
    await kube.apply(STOPPED)
    assert cluster.writes == [("PUT", *DEPLOYMENT)]
    assert cluster.objects[DEPLOYMENT]["spec"]["template"] == before


@pytest.mark.usefixtures("applied")
@pytest.mark.parametrize(
    ("key", "path", "value"),
    [
        (DEPLOYMENT, "spec.replicas", 3),
        (DEPLOYMENT, "spec.paused", True),
        (DEPLOYMENT, "spec.strategy", {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1}}),
        (DEPLOYMENT, f"{POD}.hostNetwork", True),
        (DEPLOYMENT, f"{POD}.volumes.0", {"name": "clawdbot", "emptyDir": {}}),
        (DEPLOYMENT, f"{BOT}.image", "other:2"),
        (DEPLOYMENT, f"{BOT}.command", ["sleep"]),
        (DEPLOYMENT, f"{BOT}.securityContext.privileged", True),
        (DEPLOYMENT, f"{BOT}.resources.limits.cpu", "2001m"),
        (SERVICE, "spec.ports.0.nodePort", 30555),
        (SERVICE, "spec.ports.2", {"name": "ssh", "port": 22, "nodePort": 30022}),
        (SERVICE, "spec.selector.more", "x"),
        (SECRET, "data.EXTRA", "eA=="),
        (SECRET, "data.PIN", "eA=="),
        (CONFIG, "data", {}),
    ],
)
async def test_drift_is_repaired_with_one_write(kube, cluster, key, path, value):
    before = cluster.objects[key]
    edit(cluster, key, path, value)
    await kube.apply(DESIRED)
    await kube.apply(DESIRED)
    assert cluster.writes == [("PUT", *key)]
    after = cluster.objects[key]
    assert (after.get("spec"), after.get("data")) == (before.get("spec"), before.get("data"))


@pytest.mark.usefixtures("applied")
async def test_a_deleted_object_comes_back(kube, cluster):
    await kube.apply(STOPPED)
    for key in CREATED:
        cluster.writes.clear()
        cluster.delete(*key)
        await kube.apply(STOPPED)
        assert cluster.writes == [("POST", *key)]


@pytest.mark.usefixtures("applied")
async def test_only_a_new_revision_restarts_the_pod(kube, cluster):
    pods = cluster.pods(NAME)
    changed = replace(DESIRED, environment={"PIN": "k9x2"}, config="{}")
    await kube.apply(changed)
    assert list(cluster.objects[SECRET]["data"]) == ["PIN"]
    assert cluster.pods(NAME) == pods
    await kube.apply(replace(changed, revision="b2"))
    assert at(cluster.pods(NAME), "0.metadata.uid") != at(pods, "0.metadata.uid")


@pytest.mark.usefixtures("applied")
async def test_a_new_revision_does_not_start_with_an_old_secret(kube, cluster):
    cluster.before_write = lambda method, kind, name: kind == "Secret" and 500
    await failure(kube.apply(replace(DESIRED, environment={}, revision="b2")))
    assert cluster.writes == [("PUT", *SECRET)]


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ({}, "is not managed by botplane"),
        ({"app.kubernetes.io/managed-by": "botplane", "botplane/instance-id": "6"}, "(id 6)"),
    ],
)
async def test_another_owners_object_is_neither_changed_nor_deleted(kube, cluster, labels, words):
    theirs = cluster.put(foreign(*SECRET, labels, data={"A": "eA=="}))
    message = (await failure(kube.apply(DESIRED))).message
    assert message.startswith("Secret bot-alpha-keys already exists")
    assert message.endswith(words)
    assert await kube.remove(DESIRED.id, NAME)
    assert cluster.objects == {SECRET: theirs}


@pytest.mark.usefixtures("applied")
@pytest.mark.parametrize("method", ["PUT", "DELETE"])
async def test_an_object_that_changes_hands_after_it_was_read_is_spared(kube, cluster, method):
    def swap(*call):
        if call == (method, *SECRET):
            cluster.put(foreign(*SECRET, data={"A": "eA=="}))

    cluster.before_write = swap
    if method == "PUT":
        assert (await failure(kube.apply(replace(DESIRED, environment={})))).code == "not_ours"
    else:
        assert await kube.remove(DESIRED.id, NAME)
    assert cluster.objects[SECRET]["data"] == {"A": "eA=="}


@pytest.mark.usefixtures("applied")
async def test_a_conflict_is_tried_again_but_not_for_ever(kube, cluster):
    cluster.before_write = lambda *_: 409
    assert not (await failure(kube.apply(replace(DESIRED, revision="b2")))).permanent
    assert len(cluster.writes) == 4


@pytest.mark.usefixtures("applied")
async def test_a_terminating_volume_is_waited_for_and_does_not_hold_up_a_stop(kube, cluster):
    cluster.delete(*CLAIMS[0])
    error = await failure(kube.apply(DESIRED))
    assert (error.code, error.permanent, cluster.writes) == ("terminating", False, [])
    await failure(kube.apply(STOPPED))
    assert cluster.pods(NAME) == []
    await kube.apply(STOPPED)
    assert cluster.objects.keys() == set(CREATED)


async def test_a_taken_nodeport_is_named_and_does_not_hold_up_a_stop(kube, cluster):
    cluster.put(foreign("Service", "theirs", spec={"ports": [{"port": 80, "nodePort": 30101}]}))
    for desired in (DESIRED, STOPPED):
        error = await failure(kube.apply(desired))
        assert error.message.endswith("bot-alpha-vnc: NodePort 30101 is already allocated")
        assert not error.permanent
        assert len(cluster.pods(NAME)) == desired.running
    cluster.delete("Service", "theirs")
    await kube.apply(DESIRED)
    assert SERVICE in cluster.objects


@pytest.mark.parametrize("hook", ["before_write", "after_write"])
async def test_create_and_delete_converge_after_a_failure_at_every_step(kube, cluster, hook):
    failed = []

    def once(*call):
        failed.append(call)
        return failed.count(call) == 1 and 500

    setattr(cluster, hook, once)
    for _ in CREATED:
        await failure(kube.apply(DESIRED))
    await kube.apply(DESIRED)
    assert list(cluster.objects) == CREATED
    for _ in DELETED:
        await failure(kube.remove(DESIRED.id, NAME))
    assert await kube.remove(DESIRED.id, NAME)
    assert (cluster.objects, cluster.pods(NAME)) == ({}, [])


@pytest.mark.parametrize("kind", ["Secret", "ConfigMap", "Deployment"])
async def test_a_failure_is_one_short_line_without_secrets(kube, cluster, kind):
    encoded = b64encode(KEY.encode()).decode()
    echoes = [
        KEY,
        KEY[3:20],
        encoded,
        "k9x2",
        DESIRED.config,
        json.dumps(DESIRED.config),
        "hunter2",
    ]
    cluster.failure_message = "denied\n" + " and ".join(echoes) + " so" * 400
    cluster.before_write = lambda method, written, name: written == kind and 422
    error = await failure(kube.apply(DESIRED))
    assert re.fullmatch(f"Cannot create {kind} bot-alpha.* 422 (Invalid|denied .*)", error.message)
    assert len(error.message) <= 500
    assert error.permanent
    assert not re.search(f"0123|{encoded[:8]}|k9x2|horse|hunter2", error.message)


def test_an_error_that_only_begins_like_a_value_stays_readable():
    desired = replace(DESIRED, environment={"BOTPLANE_URL": "https://botplane.example"})
    text = 'Get "https://10.0.0.1/api": refused... retrying'
    assert safe_line(text, desired) == text


# Removing


@pytest.mark.usefixtures("applied")
async def test_removal_goes_in_order_and_ends_when_the_pod_and_volumes_are_gone(kube, cluster):
    cluster.linger()
    assert not await kube.remove(DESIRED.id, NAME)
    assert not await kube.remove(DESIRED.id, NAME)
    assert list(cluster.objects) == CLAIMS
    cluster.linger(False)
    assert await kube.remove(DESIRED.id, NAME)
    assert cluster.writes == [("DELETE", *key) for key in DELETED]


@pytest.mark.usefixtures("applied")
async def test_removing_an_earlier_instance_of_the_name_touches_nothing(kube, cluster):
    assert await kube.remove(DESIRED.id - 1, NAME)
    assert cluster.writes == []


# Observing


async def test_the_phase_follows_the_pods(kube, cluster):
    assert await kube.observe(DESIRED) == Observed("starting")
    await kube.apply(DESIRED)
    assert await kube.observe(DESIRED) == Observed("running")
    assert await kube.observe(STOPPED) == Observed("stopping")
    for desired, during, after in (
        (replace(DESIRED, revision="b2"), "starting", "running"),
        (STOPPED, "stopping", "stopped"),
    ):
        cluster.linger()
        await kube.apply(desired)
        assert await kube.observe(desired) == Observed(during)
        cluster.linger(False)
        assert await kube.observe(desired) == Observed(after)


@pytest.mark.usefixtures("applied")
async def test_an_error_has_a_clear_cause(kube, cluster):
    causes = {
        "ImagePullBackOff": f"The image {IMAGE} cannot be pulled",
        "ErrImagePull": f"The image {IMAGE} cannot be pulled",
        "CrashLoopBackOff": "crash loop (exit code 3)",
        "OOMKilled": "crash loop (OOMKilled",
        "Unschedulable": "Insufficient memory",
        "CreateContainerConfigError": "(CreateContainerConfigError): as the kubelet says",
        "ReplicaFailure": "exceeded quota",
    }
    for reason, words in causes.items():
        cluster.break_pods(NAME, reason)
        seen = await kube.observe(DESIRED)
        assert seen.phase == "error"
        assert words in seen.cause
        assert await kube.observe(replace(DESIRED, revision="b2")) == Observed("starting")
        cluster.mend_pods(NAME)
        assert await kube.observe(DESIRED) == Observed("running")


@pytest.mark.usefixtures("applied")
async def test_an_unbound_claim_is_an_error_only_after_a_while(kube, cluster):
    cluster.break_pods(NAME, "UnboundClaim")
    assert await kube.observe(DESIRED) == Observed("starting")
    later = datetime.now(UTC) + timedelta(minutes=2)
    seen = status.judge(DESIRED, cluster.objects[DEPLOYMENT], cluster.pods(NAME), later)
    assert "unbound immediate PersistentVolumeClaims" in seen.cause


def test_an_evicted_pod_does_not_count():
    evicted = {"metadata": {}, "status": {"phase": "Failed", "reason": "Evicted"}}
    seen = status.judge(STOPPED, deployment(STOPPED, IMAGE), [evicted], datetime.now(UTC))
    assert seen == Observed("stopped")


# Watching


@pytest.mark.usefixtures("applied")
async def test_a_watch_names_the_instance_for_each_kind_of_change(kube, cluster):
    cluster.put(foreign("Secret", "theirs", {"app.kubernetes.io/instance": "theirs"}))
    async with watched(kube, cluster) as names:
        assert names == [NAME] * 6
        for key in (CLAIMS[0], SECRET, CONFIG, SERVICE, DEPLOYMENT):
            names.clear()
            edit(cluster, key, "metadata.labels.team", "quant")
            await soon(lambda: names == [NAME])
        names.clear()
        cluster.break_pods(NAME, "OOMKilled")
        await soon(lambda: names == [NAME])
    await soon(lambda: cluster.streams == 0)


@pytest.mark.usefixtures("applied")
@pytest.mark.parametrize("as_status", [False, True])
async def test_after_410_it_relists_and_names_what_vanished(kube, cluster, as_status):
    async with watched(kube, cluster) as names:
        names.clear()
        with cluster.changed:
            for key in DELETED:
                cluster.delete(*key)
            cluster.expire_watches(as_status)
        await soon(lambda: names == [NAME] * 6)
        assert count(cluster, "LIST") == 2


async def test_a_watch_that_the_server_ends_is_resumed_without_spinning(kube, cluster, monkeypatch):
    await kube.ping()
    monkeypatch.setattr(watching, "WATCH_SECONDS", 0)
    monkeypatch.setattr(watching, "PAUSE_SECONDS", 0.1)
    began = asyncio.get_running_loop().time()
    task = asyncio.create_task(kube.watch(lambda name: None))
    await soon(lambda: count(cluster, "WATCH") >= 3)
    assert asyncio.get_running_loop().time() - began >= 0.2
    assert count(cluster, "LIST") == 1
    cluster.fail_with = 403
    assert "answered 403" in (await failure(task)).message


async def test_a_half_open_watch_is_noticed(kube, cluster, monkeypatch):
    monkeypatch.setattr(watching, "GRACE_SECONDS", 0.4 - watching.WATCH_SECONDS)
    async with watched(kube, cluster):
        cluster.silent, lists = True, count(cluster, "LIST")
        await soon(lambda: count(cluster, "LIST") > lists)


# Logs


@pytest.mark.usefixtures("applied")
async def test_a_log_is_tailed_bounded_and_valid(kube, cluster):
    for line in ("old", "", b"bad \xff\r", "€" * 100_000, "last"):
        cluster.log(NAME, line)
    lines = [line async for line in await kube.logs(DESIRED.id, NAME, 4, False)]
    assert lines == ["", "bad \ufffd", "€" * (16 * 1024 // 3), "last"]
    assert [line async for line in await kube.logs(DESIRED.id, NAME, 0, False)] == []


@pytest.mark.usefixtures("applied")
async def test_an_error_is_raised_on_opening_and_never_given_as_a_line(kube, cluster, monkeypatch):
    def forbid(handler, name):
        handler.fail(403)

    monkeypatch.setattr("tests.support.cluster_api._Handler.log", forbid)
    error = await failure(kube.logs(DESIRED.id, NAME, 10, True))
    assert "/log: Kubernetes answered 403" in error.message


async def test_without_a_pod_there_are_no_lines_and_a_follower_waits(kube, cluster):
    assert [line async for line in await kube.logs(DESIRED.id, NAME, 10, False)] == []
    async with aclosing(await kube.logs(DESIRED.id, NAME, 1, True)) as lines:
        await kube.apply(DESIRED)
        cluster.log(NAME, "one")
        cluster.log(NAME, "two")
        assert await take(lines, 2) == ["one", "two"]


@pytest.mark.usefixtures("applied")
async def test_following_goes_on_through_cuts_and_restarts_with_no_repeats(kube, cluster):
    cluster.log(NAME, "before the tail")
    cluster.log(NAME, "same")
    async with aclosing(await kube.logs(DESIRED.id, NAME, 1, True)) as lines:
        assert await take(lines, 1) == ["same"]
        cluster.cut_streams()
        cluster.log(NAME, "same")
        cluster.log(NAME, "dying")
        assert await take(lines, 2) == ["same", "dying"]
        cluster.break_pods(NAME, "CrashLoopBackOff")
        waiting = asyncio.create_task(take(lines, 1))
        looks, reads = count(cluster, "LIST", "Pod"), count(cluster, "GET", "Pod/log")
        await soon(lambda: count(cluster, "LIST", "Pod") > looks + 3)
        assert count(cluster, "GET", "Pod/log") == reads + 1
        cluster.mend_pods(NAME)
        cluster.log(NAME, "next container")
        assert await waiting == ["next container"]
        await kube.apply(replace(DESIRED, revision="b2"))
        cluster.log(NAME, "next pod")
        assert await take(lines, 1) == ["next pod"]


@pytest.mark.usefixtures("applied")
async def test_lines_of_one_instant_are_not_lost_or_repeated(kube, cluster, monkeypatch):
    monkeypatch.setattr("tests.support.cluster.now", lambda _: "2026-01-01T10:00:00.5+02:00")
    cluster.log(NAME, "a")
    cluster.log(NAME, "b")
    async with aclosing(await kube.logs(DESIRED.id, NAME, 10, True)) as lines:
        assert await take(lines, 2) == ["a", "b"]
        cluster.cut_streams()
        cluster.log(NAME, "c")
        assert await take(lines, 1) == ["c"]


@pytest.mark.usefixtures("applied")
async def test_a_quiet_log_is_reopened_without_old_lines(kube, cluster, monkeypatch):
    monkeypatch.setattr(logs, "QUIET_SECONDS", 0.05)
    cluster.log(NAME, "old")
    async with aclosing(await kube.logs(DESIRED.id, NAME, 0, True)) as lines:
        waiting = asyncio.create_task(take(lines, 1))
        await soon(lambda: count(cluster, "GET", "Pod/log") > 3)
        cluster.log(NAME, "new")
        assert await waiting == ["new"]


@pytest.mark.usefixtures("applied")
async def test_open_logs_starve_no_call_and_are_freed_unread(kube, cluster, monkeypatch):
    monkeypatch.setattr(logs, "MAX_READERS", 101)  # one more than the client's own pool
    opened = await asyncio.gather(*(kube.logs(DESIRED.id, NAME, 1, True) for _ in range(101)))
    assert cluster.streams == 101
    assert (await failure(kube.logs(DESIRED.id, NAME, 1, True))).code == "too_many_logs"
    assert await kube.observe(DESIRED) == Observed("running")
    for lines in opened:
        await lines.aclose()
    await soon(lambda: cluster.streams == 0)


# Connecting


def test_the_client_is_not_imported_until_it_is_needed():
    code = f"import sys, {Kubernetes.__module__} as k; k.Kubernetes('n', 'i'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"kubernetes_asyncio", "aiohttp"} & set(modules)


async def test_every_call_times_out(kube, cluster, monkeypatch):
    await kube.ping()
    monkeypatch.setattr(api, "CALL_SECONDS", 0.1)
    cluster.silent = True
    calls = (
        kube.apply(DESIRED),
        kube.remove(7, NAME),
        kube.observe(DESIRED),
        kube.logs(7, NAME, 1, True),
    )
    for error in await asyncio.gather(*map(failure, (*calls, kube.ping(), kube.watch(print)))):
        assert error.message.endswith("Kubernetes did not answer in time")


async def test_a_server_that_is_down_is_unreachable(kube, cluster):
    await kube.ping()
    cluster.__exit__()
    assert (await failure(kube.ping())).code == "kubernetes_unreachable"


async def test_credentials_that_fail_to_load_are_tried_again(kube, cluster):
    good = cluster.kubeconfig.read_text()
    cluster.kubeconfig.unlink()
    assert f"there is no file {cluster.kubeconfig}" in (await failure(kube.ping())).message
    for bad in (good[:-3], good.replace('"user": {', '"usr": {')):
        cluster.kubeconfig.write_text(bad)
        error = await failure(kube.ping())
        assert error.code == "kubernetes_credentials"
        assert cluster.token not in error.message
    cluster.kubeconfig.write_text(good)
    await kube.ping()


async def test_a_token_that_is_refused_is_read_anew(kube, cluster):
    await kube.ping()
    cluster.token = "second-token"
    assert "answered 401" in (await failure(kube.ping())).message
    cluster.write_kubeconfig({"token": cluster.token})
    await kube.ping()


async def test_a_token_is_refreshed_before_it_is_refused(kube, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(f"{CLIENT}.REFRESH_SECONDS", 0)
    cluster.write_kubeconfig({"tokenFile": str(tmp_path / "token")})
    for token in ("one", "two"):
        cluster.token = token
        (tmp_path / "token").write_text(token + "\n")
        await kube.ping()
    assert len(cluster.calls) == 2


async def test_the_service_account_comes_after_kubeconfig_and_before_home(
    kube, cluster, tmp_path, monkeypatch
):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=api")
    today, day = datetime.now(UTC), timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, today - day, today + day)
    certificate = draft.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    (tmp_path / "CERT").write_bytes(certificate.public_bytes(pem) + private)
    (tmp_path / "TOKEN").write_text(cluster.token)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "CERT")
    for file in ("CERT", "TOKEN"):
        setting = f"kubernetes_asyncio.config.incluster_config.SERVICE_{file}_FILENAME"
        monkeypatch.setattr(setting, str(tmp_path / file))
    monkeypatch.setenv("HOME", str(tmp_path))
    with Cluster(tmp_path / "inside", tls) as inside, Cluster(tmp_path / ".kube") as home:
        home.kubeconfig.rename(tmp_path / ".kube/config")
        monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
        monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(inside.port))
        order = {"KUBECONFIG": cluster, "KUBERNETES_SERVICE_HOST": inside, "": home}
        for variable, reached in order.items():
            fresh = Kubernetes(cluster.namespace, IMAGE)
            await fresh.ping()
            await fresh.close()
            assert len(reached.calls) == 1
            monkeypatch.delenv(variable, raising=False)


async def test_the_shipped_roles_are_exactly_what_is_used(kube, cluster):
    async with watched(kube, cluster):
        await kube.apply(DESIRED)
        await (await kube.logs(DESIRED.id, NAME, 1, False)).aclose()
        await kube.apply(replace(STOPPED, environment={}, config="{}", nodeport_chrome=30102))
        await kube.remove(DESIRED.id, NAME)
    verbs = {"POST": "create", "PUT": "update"}
    used = {
        (re.sub(r"^\w+", r"\g<0>s", kind.lower()), verbs.get(method, method.lower()))
        for method, kind, _ in cluster.calls
    }
    page = (Path(__file__).parents[2] / "deploy/kubernetes/rbac.yaml").read_text()
    rules = re.findall(r"resources: \[(.*)]\n +verbs: \[(.*)]", page)
    assert used == {(r, v) for rs, vs in rules for r in rs.split(", ") for v in vs.split(", ")}
