"""The files in deploy/, as far as they can be checked without Docker, Kubernetes or systemd."""

import asyncio
import json
import os
import re
import shutil
import ssl
import stat
import subprocess
import sys
from contextlib import aclosing
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

import kubernetes_validate
import pytest
import yaml
from prometheus_client import CollectorRegistry

from botplane.adapters.instances.kubernetes import Kubernetes
from botplane.adapters.instances.kubernetes.api import KINDS
from botplane.adapters.instances.orchestrator import VOLUMES, DesiredState
from botplane.consumers.incidents.sender import deliveries_counter
from botplane.consumers.signals.metrics import PipelineMetrics
from botplane.core.errors import LogUnavailable
from botplane.core.log.connection import Connection, Security
from botplane.core.log.leases import Leases
from botplane.core.log.log import Log
from botplane.core.log.sealing import new_key
from botplane.core.projecting.projector import ProjectorMetrics
from botplane.http.metrics import HttpMetrics
from botplane.runtime import roles
from botplane.runtime.domains import STREAMS
from botplane.runtime.embedded import nats
from botplane.runtime.services import Services
from botplane.runtime.settings import Settings
from tests.support.cluster import Cluster
from tests.support.nats_cluster import NatsCluster
from tests.support.programs import needs
from tests.support.server import clean_environment
from tests.support.waiting import soon

ROOT = Path(__file__).parents[2]
KUBECTL = Path(sys.executable).with_name("kubectl")
OVERLAY, SCRAPING = re.findall("```yaml\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.S)
VERBS = {"POST": "create", "PUT": "update"}
DESIRED = DesiredState(
    id=1,
    name="bot-alpha",
    running=True,
    revision="a",
    cpu_request="1",
    cpu_limit="1",
    memory_request="1Gi",
    memory_limit="1Gi",
    storage=dict.fromkeys(VOLUMES, "1Gi"),
    nodeport_chrome=30100,
    nodeport_terminal=30101,
    environment={"A": "1"},
    config="{}",
)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def checkout(folder):
    generated = shutil.ignore_patterns(".env", "tls")
    return shutil.copytree(ROOT / "deploy", folder / "deploy", ignore=generated)


def dotenv(deploy):
    return dict(line.split("=", 1) for line in (deploy / ".env").read_text().splitlines())


@pytest.fixture(scope="module")
def deploy(tmp_path_factory):
    """A copy, with its secrets made. The bots' token is one that NATS would read as a size."""
    copy = checkout(tmp_path_factory.mktemp("checkout"))
    run(copy / "make-secrets.sh", env=clean_environment() | {"BOTPLANE_INGEST_TOKEN": "12kb"})
    return copy


@pytest.fixture(scope="module")
def manifests(deploy):
    """The base under the overlay in the docs, by kind and name."""
    (overlay := deploy.parent / "production").mkdir()
    (overlay / "kustomization.yaml").write_text(OVERLAY)
    built = yaml.safe_load_all(run(KUBECTL, "kustomize", overlay))
    return {(each["kind"], each["metadata"]["name"]): each for each in built}


@pytest.fixture
def accepted(deploy, monkeypatch):
    """The settings of a role that would start in this environment."""

    def load(role, environment):
        assert environment.pop("BOTPLANE_NATS_TLS_CA") == "/etc/nats/ca.crt"
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            roles._require_complete(role, settings := Settings(_env_file=None))
        known = {*map(Settings.variable, Settings.model_fields), *dotenv(deploy)}
        assert environment.keys() <= known
        urls = [urlsplit(url) for url in environment["BOTPLANE_NATS_URL"].split(",")]
        assert {url.password for url in urls} == {dotenv(deploy)["NATS_PASSWORD"]}
        for url in urls:
            certificate = deploy / "tls/tls.crt"
            authority = ("-CAfile", deploy / "tls/ca.crt", "-x509_strict")
            run("openssl", "verify", *authority, "-verify_hostname", url.hostname, certificate)
        assert settings.stream_replicas == len(urls) == 3
        return settings

    return load


def check_nats_config(deploy, environment):
    config = ("--config", deploy / "nats/nats.conf")
    run(nats.program(), "-t", *config, cwd=deploy, env=environment)
    assert environment["BOT_PASSWORD"] == '"12kb"'
    assert environment["BOTPLANE_PASSWORD"] == json.dumps(dotenv(deploy)["NATS_PASSWORD"])


def pod_of(manifest):
    return manifest["spec"]["template"]["spec"]


def environment_of(container, manifests, secret):
    """As the kubelet would put it together."""
    found = {}
    for source in container.get("envFrom", []):
        config = source.get("configMapRef")
        found |= manifests["ConfigMap", config["name"]]["data"] if config else secret
    for each in container["env"]:
        if "value" in each:
            found[each["name"]] = re.sub(r"\$\((\w+)\)", lambda m: found[m[1]], each["value"])
        else:
            reference = each["valueFrom"].get("secretKeyRef")
            found[each["name"]] = secret[reference["key"]] if reference else "a-pod"
    return found


@needs("bash", "openssl")
def test_secrets_are_private_kept_from_a_data_folder_and_never_overwritten(tmp_path):
    deploy, kept = checkout(tmp_path), {"BOTPLANE_SECRET_KEY": new_key(), "ADMIN_TOKEN": "old"}
    (tmp_path / "secrets.json").write_text(json.dumps(kept, indent=2))
    script = [deploy / "make-secrets.sh", "secrets.json"]
    run(*script, cwd=tmp_path, env=clean_environment())
    made = dotenv(deploy)
    assert kept.items() <= made.items()
    assert len(set(made.values())) == len(made)
    for private in (".env", "tls/tls.key"):
        assert stat.S_IMODE((deploy / private).stat().st_mode) == 0o600
    assert subprocess.run(script, cwd=tmp_path, capture_output=True).returncode == 1
    assert dotenv(deploy) == made


@pytest.mark.parametrize(
    ("kept", "cause"),
    [
        ({}, "has no sealing key"),
        ({"BOTPLANE_SECRET_KEY": "k", "ADMIN_TOKEN": "a$b c"}, "ADMIN_TOKEN"),
    ],
)
@needs("bash", "openssl")
def test_secrets_that_cannot_be_kept_are_not_replaced(tmp_path, kept, cause):
    deploy = checkout(tmp_path)
    (file := tmp_path / "secrets.json").write_text(json.dumps(kept, indent=2))
    script = [deploy / "make-secrets.sh", file]
    result = subprocess.run(script, env=clean_environment(), capture_output=True, text=True)
    assert (result.returncode, cause in result.stderr) == (1, True)
    assert not (deploy / ".env").exists()


@needs("bash", "openssl")
def test_every_manifest_is_valid_and_every_pod_is_confined(manifests, monkeypatch):
    utils = kubernetes_validate.utils  # which would parse its schemas anew every time
    monkeypatch.setattr(utils, "schema_contents", cache(utils.schema_contents))
    for manifest in manifests.values():
        kubernetes_validate.validate(manifest, "1.37", strict=True)
        among_instances = manifest["kind"] in ("Role", "RoleBinding")
        assert manifest["metadata"]["namespace"] == "botplane" + "-instances" * among_instances
    for key in (("Deployment", "api"), ("Deployment", "worker"), ("StatefulSet", "nats")):
        (container,) = (pod := pod_of(manifests[key]))["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container.keys() >= {"startupProbe", "livenessProbe", "readinessProbe"}
        assert container["resources"].keys() == {"requests", "limits"}


@needs("bash", "openssl")
def test_each_pod_gets_what_it_needs_and_is_probed_where_it_answers(
    deploy, manifests, accepted, server
):
    secret = dotenv(deploy) | {"BOTPLANE_DATABASE_URL": "postgresql://postgres.example/botplane"}
    for role in ("api", "worker"):
        (container,) = pod_of(manifests["Deployment", role])["containers"]
        settings = accepted(role, environment_of(container, manifests, secret))
        role_namespace = manifests["Role", f"botplane-{role}"]["metadata"]["namespace"]
        assert settings.k8s_namespace == role_namespace
        port = str(container["ports"][0]["containerPort"])
        assert container["args"] == [role, "--host", "0.0.0.0", "--port", port]
        assert container["image"] == "registry.example/botplane:0.1.0"
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            assert server.anyone.get(container[probe]["httpGet"]["path"]).status_code == 200
    (container,) = pod_of(manifests["StatefulSet", "nats"])["containers"]
    check_nats_config(deploy, environment_of(container, manifests, secret))


async def read_logs(kube, cluster):
    async with aclosing(await kube.logs(DESIRED.id, DESIRED.name, 10, False)) as lines:
        assert [line async for line in lines] == ["hello"]


async def watch(kube, cluster):
    watching = asyncio.create_task(kube.watch(lambda name: None))
    await soon(lambda: cluster.streams == len(KINDS))
    watching.cancel()
    await asyncio.wait([watching])


async def apply(kube, cluster):
    """Creates an instance, and changes all that can be changed of another."""
    await kube.apply(
        replace(DESIRED, id=2, name="b", nodeport_chrome=30102, nodeport_terminal=30103)
    )
    changes = {"environment": {"A": "2"}, "config": "[]", "nodeport_chrome": 30104}
    await kube.apply(
        replace(DESIRED, running=False, storage=dict.fromkeys(VOLUMES, "2Gi"), **changes)
    )


USES = {
    "ping": lambda kube, cluster: kube.ping(),
    "logs": read_logs,
    "watch": watch,
    "apply": apply,
    "observe": lambda kube, cluster: kube.observe(DESIRED),
    "let_finish": lambda kube, cluster: kube.let_finish(DESIRED, datetime.now(UTC)),
    "remove": lambda kube, cluster: kube.remove(DESIRED.id, DESIRED.name),
}


@pytest.mark.parametrize(
    ("role", "code"),
    [("api", ["http/**/*.py"]), ("worker", ["consumers/**/*.py", "http/system/health.py"])],
)
@needs("bash", "openssl")
async def test_a_role_grants_exactly_the_calls_that_its_code_makes(
    role, code, manifests, tmp_path, monkeypatch
):
    source = "".join(path.read_text() for glob in code for path in (ROOT / "src").glob(glob))
    used = set(re.findall(r"\borchestrator\.(\w+)\(", source))
    assert used <= USES.keys()
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "none"))  # the system's are slow to load
    with Cluster(tmp_path) as cluster:
        monkeypatch.setenv("KUBECONFIG", str(cluster.kubeconfig))
        kube = Kubernetes(cluster.namespace, "registry.example/bot:1")
        await kube.apply(DESIRED)
        cluster.log(DESIRED.name, "hello")
        cluster.calls.clear()
        for name in filter(used.__contains__, USES):
            await USES[name](kube, cluster)
        await kube.close()

    called = set()
    for method, what, _ in cluster.calls:
        kind, slash, part = what.partition("/")
        root, plural = KINDS[kind]
        group = root.split("/")[2] if root.startswith("/apis/") else ""
        called.add((group, plural + slash + part, VERBS.get(method, method.lower())))
    account = pod_of(manifests["Deployment", role])["serviceAccountName"]
    assert ("ServiceAccount", account) in manifests
    granted = {
        (group, resource, verb)
        for (kind, _), binding in manifests.items()
        if kind.endswith("RoleBinding") and account in [s["name"] for s in binding["subjects"]]
        for rule in manifests["Role", binding["roleRef"]["name"]]["rules"]
        for group in rule["apiGroups"]
        for resource in rule["resources"]
        for verb in rule["verbs"]
    }
    assert granted == called


@needs("bash", "openssl")
def test_compose_gives_each_service_what_it_needs(deploy, accepted):
    compose, secrets = yaml.safe_load((deploy / "compose.yaml").read_text()), dotenv(deploy)
    services = compose["services"]

    def environment(name):
        given = services[name]["environment"].items()
        return {k: re.sub(r"\${(\w+).*?}", lambda m: secrets[m[1]], v) for k, v in given}

    for role in ("api", "worker"):
        assert services[role]["command"] == [role]
        build = services[role]["build"]
        assert (deploy / build["context"] / build["dockerfile"]).is_file()
        accepted(role, secrets | environment(role))
    routes = re.findall(r"nats://([\w.-]+):6222", (deploy / "nats/nats.conf").read_text())
    for node in ("nats-0", "nats-1", "nats-2"):
        check_nats_config(deploy, environment(node))
        assert environment(node)["SERVER_NAME"] == node
        assert services[node]["networks"]["default"]["aliases"] == [routes.pop(0)]
    sources = [volume.split(":")[0] for each in services.values() for volume in each["volumes"]]
    assert sorted(s for s in sources if not (s[0] == "." and (deploy / s).exists())) == sorted(
        compose["volumes"]
    )


def test_the_image_copies_what_it_is_sent_and_is_not_root():
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    sent = re.findall(r"^!(.*)", (ROOT / "deploy/Dockerfile.dockerignore").read_text(), re.M)
    assert " ".join(re.findall(r"^COPY (?!--from)(.*) \S+$", dockerfile, re.M)).split() == sent
    assert all((ROOT / name).exists() for name in sent)
    assert re.findall(r"^USER (.*)", dockerfile.rpartition("FROM")[2], re.M) == ["10001:10001"]


@needs("bash", "openssl")
async def test_the_cluster_runs_on_the_made_certificates_and_confines_bots(deploy, tmp_path):
    def accounts(config):
        return config.read_text().partition("\naccounts {")[2]

    assert accounts(deploy / "nats/nats.conf") == accounts(ROOT / "src/runtime/embedded/nats.conf")
    with NatsCluster(tmp_path, secure=True, certificates=deploy / "tls") as cluster:
        trust = Security(tls=ssl.create_default_context(cafile=deploy / "tls/ca.crt"))
        log = Log(cluster.urls, STREAMS[:2], replicas=3, security=trust)
        await log.connect()
        await log.close()
        address = f"127.0.0.1:{cluster.nodes[0].port}"
        with pytest.raises(LogUnavailable, match="Authorization"):
            await Connection.open([f"tls://bot:wrong@{address}"], trust)
        with pytest.raises(LogUnavailable, match=r"timed out|did not answer"):
            await ask_as_a_stranger(address, trust)
        for node in cluster.nodes:
            await check_confined(await Connection.open([node.url("bot")], trust))
            assert node.monitor("/jsz")["config"]["sync_always"]


async def ask_as_a_stranger(address, trust):
    """Its login waits for a botplane. nats-py takes any line that comes meanwhile for a welcome."""
    stranger = await Connection.open([f"tls://{address}"], trust)
    try:
        await stranger.ask("botplane.heartbeat.b", b"{}", 1)
    finally:
        await stranger.close()


async def check_confined(bot):
    """It may beat, once its node has heard of the new stream, but not touch the log."""
    assert "seq" in json.loads(await soon(lambda: bot.ask("botplane.heartbeat.b", b"{}", 20)))
    await bot.publish("botplane.fleet.bot.b", b"{}")
    await soon(lambda: 'violation for publish to "botplane.fleet' in str(bot._last_error).lower())
    await bot.publish("$JS.API.STREAM.PURGE.BOTPLANE_HEARTBEATS", b"")
    await soon(lambda: 'violation for publish to "$js.api' in str(bot._last_error).lower())
    await bot.close()


@needs("bash", "openssl", "promtool")
def test_the_alert_rules_fire_when_they_should(deploy):
    folder = deploy / "prometheus"
    run("promtool", "test", "rules", folder / "alerts_test.yaml")
    (folder / "prometheus.yaml").write_text(SCRAPING)
    (folder / "AUTH_TOKEN_READ").touch()
    run("promtool", "check", "config", folder / "prometheus.yaml")
    alerts = re.findall(r"alert: (\w+)", (folder / "alerts.yaml").read_text())
    fired = re.findall(r'alertname="(\w+)"', (folder / "alerts_test.yaml").read_text())
    assert sorted(alerts) == sorted(fired)


async def test_the_alert_rules_name_only_what_is_exported(server):
    registry = CollectorRegistry()
    for metrics in (HttpMetrics, ProjectorMetrics, PipelineMetrics, Services, deliveries_counter):
        metrics(registry)
    Leases(Log([], STREAMS), registry)
    (group,) = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yaml").read_text())["groups"]
    for rule in group["rules"]:
        expression = rule["expr"]
        grouped = re.findall(r"by \((\w+)\)", expression)
        for name, matchers in re.findall(r"(botplane_\w+)({.*?})?", expression):
            labels = {*grouped, *re.findall(r"(\w+)!?=", matchers)}
            assert labels <= set(registry._names_to_collectors[name]._labelnames), expression
        for series in re.findall(r"botplane_\w+{(?:service|dependency)=.*?}", expression):
            assert server.metric(series) >= 0
