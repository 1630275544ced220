"""The eight objects of an instance, as pure functions of its wish."""

from base64 import b64encode
from typing import Any

from ..orchestrator import VOLUMES, Wish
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


def in_creation_order(wish: Wish, image: str) -> list[Manifest]:
    claims = [claim(wish, volume) for volume in VOLUMES]
    return [*claims, secret(wish), config_map(wish), deployment(wish, image), service(wish)]


def in_deletion_order(name: str) -> list[tuple[str, str]]:
    """The kind and the name of each object."""
    return [
        ("Deployment", name),
        ("Service", f"{name}-vnc"),
        *((CLAIM, f"{name}-{volume}") for volume in VOLUMES),
        ("Secret", f"{name}-keys"),
        ("ConfigMap", f"{name}-config"),
    ]


def claim(wish: Wish, volume: str) -> Manifest:
    spec = {
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": wish.storage[volume]}},
    }
    return _object(wish, "v1", CLAIM, f"-{volume}", spec=spec)


def secret(wish: Wish) -> Manifest:
    keys = {AUTHORIZED_KEYS: "\n".join(wish.authorized_keys)} if wish.authorized_keys else {}
    environment = {**wish.environment, **keys}
    data = {key: b64encode(_utf8(value)).decode() for key, value in environment.items()}
    return _object(wish, "v1", "Secret", "-keys", type="Opaque", data=data)


def config_map(wish: Wish) -> Manifest:
    data = {CONFIG_FILE: _utf8(wish.config).decode()}
    return _object(wish, "v1", "ConfigMap", "-config", data=data)


def deployment(wish: Wish, image: str) -> Manifest:
    claims = [
        {"name": volume, "persistentVolumeClaim": {"claimName": f"{wish.name}-{volume}"}}
        for volume in VOLUMES
    ]
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "containers": [_container(wish, image)],
        "volumes": [*claims, {"name": "config", "configMap": {"name": f"{wish.name}-config"}}],
    }
    metadata = {"labels": labels(wish.id, wish.name), "annotations": {REVISION: wish.revision}}
    spec = {
        "replicas": int(wish.running),
        "strategy": {"type": "Recreate"},
        "selector": {"matchLabels": labels(wish.id, wish.name)},
        "template": {"metadata": metadata, "spec": pod},
    }
    return _object(wish, "apps/v1", "Deployment", "", spec=spec)


def service(wish: Wish) -> Manifest:
    outside = {"chrome": wish.nodeport_chrome, "terminal": wish.nodeport_terminal}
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
    spec = {"type": "NodePort", "selector": labels(wish.id, wish.name), "ports": ports}
    return _object(wish, "v1", "Service", "-vnc", spec=spec)


def _container(wish: Wish, image: str) -> Manifest:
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
        "envFrom": [{"secretRef": {"name": f"{wish.name}-keys"}}],
        "resources": {
            "requests": {"cpu": wish.cpu_request, "memory": wish.memory_request},
            "limits": {"cpu": wish.cpu_limit, "memory": wish.memory_limit},
        },
        "lifecycle": {"postStart": {"exec": {"command": ["sh", "-c", INSTALL_KEYS]}}},
        "securityContext": {"privileged": False},
        "volumeMounts": [*({"name": v, "mountPath": MOUNTS[v]} for v in VOLUMES), config],
    }


def _object(wish: Wish, version: str, kind: str, suffix: str, **fields: Any) -> Manifest:
    metadata = {"name": wish.name + suffix, "labels": labels(wish.id, wish.name)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **fields}


def _utf8(text: str) -> bytes:
    """The server would replace a lone surrogate, and the object would never again match."""
    return text.encode(errors="replace")
