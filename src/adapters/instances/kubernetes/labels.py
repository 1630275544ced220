"""The labels that say an object is ours, and which instance it belongs to."""

from typing import Any

Manifest = dict[str, Any]

MANAGER = "app.kubernetes.io/managed-by"
NAME = "app.kubernetes.io/instance"
ID = "botplane/instance-id"
OURS = f"{MANAGER}=botplane"


def labels(id: int, name: str) -> dict[str, str]:
    return {MANAGER: "botplane", NAME: name, ID: str(id)}


def selector(id: int, name: str) -> str:
    return ",".join(f"{key}={value}" for key, value in labels(id, name).items())


def label(live: Manifest, key: str) -> str | None:
    found: dict[str, str] = live["metadata"].get("labels") or {}
    return found.get(key)


def belongs(live: Manifest, id: int) -> bool:
    return label(live, MANAGER) == "botplane" and label(live, ID) == str(id)


def terminating(live: Manifest) -> bool:
    return bool(live["metadata"].get("deletionTimestamp"))
