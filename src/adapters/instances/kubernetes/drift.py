"""What a live object must become to match its manifest, keeping what others have added to it."""

import math
from copy import deepcopy
from typing import Any

from ....core.quantities import amount
from .labels import Manifest
from .manifests import CLAIM, CONTAINER

_WHOLLY_OURS = {"data", "selector", "strategy", "envFrom", "lifecycle"}


def corrected(live: Manifest, wanted: Manifest) -> Manifest:
    """Equal to `live` if nothing has drifted. It keeps the uid and the resourceVersion."""
    if wanted["kind"] == CLAIM:  # it cannot be changed, except to grow, which is an operator's call
        return live
    result: Manifest = _overlay(deepcopy(live), wanted, "")
    if wanted["kind"] == "Deployment":
        pod = result["spec"]["template"]["spec"]
        _unset(result["spec"], "paused")
        _unset(pod, "hostNetwork", "hostPID", "hostIPC")
        _unset(next(c for c in pod["containers"] if c["name"] == CONTAINER), "command", "args")
    _unset(result, "binaryData")
    return result


def thousandths(quantity: str) -> int | None:
    """Rounded up, as the server stores it. None if it is no quantity."""
    try:
        return math.ceil(amount(quantity) * 1000)
    except ValueError:
        return None


def _overlay(live: Any, wanted: Any, field: str) -> Any:
    if live is None or field in _WHOLLY_OURS:
        return wanted
    if isinstance(wanted, list):
        return _overlay_list(live, wanted, field)
    if isinstance(wanted, dict):
        for key, value in wanted.items():
            if key in live or (key, value) not in (("data", {}), ("replicas", 0)):  # else left out
                live[key] = _overlay(live.get(key), value, key)
        return live
    if field in ("cpu", "memory") and thousandths(str(live)) == thousandths(wanted):
        return live
    return wanted


def _overlay_list(live: list[Manifest], wanted: list[Manifest], field: str) -> list[Manifest]:
    key = "mountPath" if field == "volumeMounts" else "name"
    missing = {item[key]: item for item in wanted}
    result = []
    for item in live:
        if ours := missing.pop(item.get(key), None):
            other_source = field == "volumes" and item.keys() != ours.keys()
            result.append(ours if other_source else _overlay(item, ours, ""))
        elif field != "ports":  # a sidecar and its volumes may stay, a further open port may not
            result.append(item)
    return [*result, *missing.values()]


def _unset(part: Manifest, *fields: str) -> None:
    for field in fields:
        if part.get(field):
            del part[field]
