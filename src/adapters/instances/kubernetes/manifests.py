"""The eight objects of an instance, as pure functions of its desired state."""

from base64 import b64encode
from typing import Any

from ..orchestrator import VOLUMES, DesiredState
from .labels import Manifest, labels

CLAIM = "PersistentVolumeClaim"
CONTAINER = "bot"
REVISION = "botplane/revision"
CONFIG_FILE = "clawdbot.json"
AUTHORIZED_KEYS = "BOTPLANE_SSH_AUTHORIZED_KEYS"
# A file that we can go on to edit over SSH, which a mounted one is not. It must not fail the pod.
INSTALL_KEYS = (
    'umask 077; mkdir -p "$HOME/.ssh" && '
    f'printf "\\n%s\\n" "${AUTHORIZED_KEYS}" >> "$HOME/.ssh/authorized_keys"; true'
)
PORTS = {"chrome": 6081, "terminal": 6082}
MOUNTS = {
    "clawdbot": "/root/.clawdbot",
    "homebrew": "/home/linuxbrew/.linuxbrew",
    "clawd": "/root/clawd",
    "chrome": "/root/.config/google-chrome",
}


def in_creation_order(desired: DesiredState, image: str) -> list[Manifest]:
    claims = [claim(desired, volume) for volume in VOLUMES]
    return [
        *claims,
        secret(desired),
        config_map(desired),
        deployment(desired, image),
        service(desired),
    ]


def in_deletion_order(name: str) -> list[tuple[str, str]]:
    """The kind and the name of each object."""
    return [
        ("Deployment", name),
        ("Service", f"{name}-vnc"),
        *((CLAIM, f"{name}-{volume}") for volume in VOLUMES),
        ("Secret", f"{name}-keys"),
        ("ConfigMap", f"{name}-config"),
    ]


def claim(desired: DesiredState, volume: str) -> Manifest:
    spec = {
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": desired.storage[volume]}},
    }
    return _object(desired, "v1", CLAIM, f"-{volume}", spec=spec)


def secret(desired: DesiredState) -> Manifest:
    keys = {AUTHORIZED_KEYS: "\n".join(desired.authorized_keys)} if desired.authorized_keys else {}
    environment = {**desired.environment, **keys}
    data = {key: b64encode(_utf8(value)).decode() for key, value in environment.items()}
    return _object(desired, "v1", "Secret", "-keys", type="Opaque", data=data)


def config_map(desired: DesiredState) -> Manifest:
    data = {CONFIG_FILE: _utf8(desired.config).decode()}
    return _object(desired, "v1", "ConfigMap", "-config", data=data)


def deployment(desired: DesiredState, image: str) -> Manifest:
    claims = [
        {"name": volume, "persistentVolumeClaim": {"claimName": f"{desired.name}-{volume}"}}
        for volume in VOLUMES
    ]
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "containers": [_container(desired, image)],
        "volumes": [*claims, {"name": "config", "configMap": {"name": f"{desired.name}-config"}}],
    }
    metadata = {
        "labels": labels(desired.id, desired.name),
        "annotations": {REVISION: desired.revision},
    }
    spec = {
        "replicas": int(desired.running),
        "strategy": {"type": "Recreate"},
        "selector": {"matchLabels": labels(desired.id, desired.name)},
        "template": {"metadata": metadata, "spec": pod},
    }
    return _object(desired, "apps/v1", "Deployment", "", spec=spec)


def service(desired: DesiredState) -> Manifest:
    outside = {"chrome": desired.nodeport_chrome, "terminal": desired.nodeport_terminal}
    ports = [
        {
            "name": name,
            "protocol": "TCP",
            "port": port,
            "targetPort": port,
            "nodePort": outside[name],
        }
        for name, port in PORTS.items()
    ]
    spec = {"type": "NodePort", "selector": labels(desired.id, desired.name), "ports": ports}
    return _object(desired, "v1", "Service", "-vnc", spec=spec)


def _container(desired: DesiredState, image: str) -> Manifest:
    config = {
        "name": "config",
        "mountPath": f"/etc/clawdbot/{CONFIG_FILE}",
        "subPath": CONFIG_FILE,
        "readOnly": True,
    }
    return {
        "name": CONTAINER,
        "image": image,
        "ports": [{"name": name, "containerPort": port} for name, port in PORTS.items()],
        "envFrom": [{"secretRef": {"name": f"{desired.name}-keys"}}],
        "resources": {
            "requests": {"cpu": desired.cpu_request, "memory": desired.memory_request},
            "limits": {"cpu": desired.cpu_limit, "memory": desired.memory_limit},
        },
        "lifecycle": {"postStart": {"exec": {"command": ["sh", "-c", INSTALL_KEYS]}}},
        "securityContext": {"privileged": False},
        "volumeMounts": [*({"name": v, "mountPath": MOUNTS[v]} for v in VOLUMES), config],
    }


def _object(desired: DesiredState, version: str, kind: str, suffix: str, **fields: Any) -> Manifest:
    metadata = {"name": desired.name + suffix, "labels": labels(desired.id, desired.name)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **fields}


def _utf8(text: str) -> bytes:
    """The server would replace a lone surrogate, and the object would never again match."""
    return text.encode(errors="replace")
