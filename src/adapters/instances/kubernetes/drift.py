"""What a live object must become to match its manifest, keeping what others have added to it."""

import math
import re
from copy import deepcopy
from fractions import Fraction
from typing import Any

from .labels import Manifest
from .manifests import CLAIM, CONTAINER

_WHOLLY_OURS = {"data", "selector", "strategy", "envFrom", "lifecycle"}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eE]([+-]?\d{1,3})|([KMGTPE]i|[numkMGTPE]))?")
_UNITS = {
    **{unit: Fraction(1000) ** power for power, unit in enumerate("num kMGTPE", -3)},
    **{f"{unit}i": Fraction(1024) ** power for power, unit in enumerate("KMGTPE", 1)},
}


def mended(live: Manifest, wanted: Manifest) -> Manifest:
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
    if not (match := _QUANTITY.fullmatch(quantity)):
        return None
    number, exponent, unit = match.groups()
    scale = _UNITS[unit] if unit else Fraction(10) ** int(exponent or 0)
    return math.ceil(Fraction(number) * scale * 1000)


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
