"""Failures in words that are safe to store: one short line, with no secret of the instance's."""

import json
import re
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager

from ....core import scrubbing
from ....core.errors import Failed
from ..orchestrator import DesiredState
from .labels import Manifest

HIDDEN = "[hidden]"
_EXAMINED = 1500
_STUB = 12
"""A cut may leave this much of a secret, which is too little to recognise."""

_PORT_TAKEN = re.compile(r"(\d+): provided port is already allocated")
_JSON_STRING = re.compile(r'"((?:[^"\\]|\\.)*)"(\s*:)?')


class Refused(Failed):
    """The API server answered, with an error. `reply` is its Status object."""

    def __init__(self, action: str, kind: str, status: int, reply: Manifest) -> None:
        details = reply.get("details") or {}
        said = str(reply.get("message") or "")
        ports = _PORT_TAKEN.findall(said) if status == 422 and kind == "Service" else []
        if kind in ("Secret", "ConfigMap"):  # the message may quote their data, in any encoding
            fields = [cause.get("field", "") for cause in details.get("causes") or []]
            quota = ["exceeded quota"] if "exceeded quota" in said else []
            said = " ".join([str(reply.get("reason") or ""), *fields, *quota])
        why = f"Kubernetes answered {status} {said}".strip()
        if ports:
            why = f"NodePort {ports[0]} is already allocated"
        passing = status >= 500 or status in (401, 409, 429)
        super().__init__(
            "nodeport_taken" if ports else "kubernetes_unavailable" if passing else "refused",
            f"Cannot {action}: {why}",
            permanent=status in (400, 413, 422) and not ports,
            retry_after=details.get("retryAfterSeconds"),
        )
        self.status = status


class Unreachable(Failed):
    def __init__(self, action: str, error: Exception) -> None:
        if isinstance(error, TimeoutError):
            why = "Kubernetes did not answer in time"
        else:
            detail = error if isinstance(error, OSError) else type(error).__name__
            why = f"Kubernetes is unreachable ({detail})"
        super().__init__("kubernetes_unreachable", f"Cannot {action}: {why}")


@contextmanager
def reported(desired: DesiredState | None = None) -> Iterator[None]:
    """Whatever goes wrong inside comes out as a `Failed` that is fit to be shown."""
    try:
        yield
    except Failed as error:
        raise Failed(
            error.code,
            safe_line(error.message, desired),
            permanent=error.permanent,
            retry_after=error.retry_after,
        ) from None
    except Exception as error:
        message = f"Kubernetes gave an answer that makes no sense ({type(error).__name__})"
        raise Failed("kubernetes_unexpected", message) from None


def safe_line(text: str, desired: DesiredState | None) -> str:
    if desired:
        hidden = scrubbing.hide(
            text[:_EXAMINED], _secrets_of(desired), mark=HIDDEN, public=desired.name
        )
        text = hidden if len(text) <= _EXAMINED else hidden[:-_STUB]
    return scrubbing.one_line(text, "")


def _secrets_of(desired: DesiredState) -> Iterator[str]:
    """Each in every form in which the API server may quote it."""
    in_config = (value for value, is_key in _JSON_STRING.findall(desired.config) if not is_key)
    values = {*desired.environment.values(), desired.config, *(v for v in in_config if len(v) > 3)}
    for value in values - {desired.name}:  # the name is in the environment, and is no secret
        yield value
        yield json.dumps(value)[1:-1]
        yield b64encode(value.encode(errors="replace")).decode()
