"""Failures in words that are safe to store: one short line, with nothing of a wish's secrets."""

import json
import re
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import Failed
from ..orchestrator import Wish
from .labels import Manifest

MAX_MESSAGE = 500
HIDDEN = "[hidden]"
_EXAMINED = 1500
_RUN = 12
"""So many characters in a row give a secret away."""

_UNPRINTABLE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff]+")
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
def reported(wish: Wish | None = None) -> Iterator[None]:
    """Whatever goes wrong inside comes out as a `Failed` that is fit to be shown."""
    try:
        yield
    except Failed as error:
        raise Failed(
            error.code,
            one_line(error.message, wish),
            permanent=error.permanent,
            retry_after=error.retry_after,
        ) from None
    except Exception as error:
        message = f"Kubernetes gave an answer that makes no sense ({type(error).__name__})"
        raise Failed("kubernetes_unexpected", message) from None


def one_line(text: str, wish: Wish | None) -> str:
    line = _UNPRINTABLE.sub(" ", _without_secrets(text, wish) if wish else text).strip()
    return line if len(line) <= MAX_MESSAGE else line[: MAX_MESSAGE - 1] + "…"


def _without_secrets(text: str, wish: Wish) -> str:
    in_config = (value for value, is_key in _JSON_STRING.findall(wish.config) if not is_key)
    values = {*wish.environment.values(), wish.config, *(v for v in in_config if len(v) > 3)}
    values -= {"", wish.name}  # the name is in the environment, and is no secret
    forms = {
        form
        for value in values
        for form in (
            value,
            json.dumps(value)[1:-1],
            b64encode(value.encode(errors="replace")).decode(),
        )
    }
    text = text[: _EXAMINED + _RUN]
    long = "\0".join(form for form in forms if len(form) >= _RUN)
    hidden: set[int] = set()
    for start in range(len(text) - _RUN + 1):
        if (run := text[start : start + _RUN]) in long and run not in wish.name:
            hidden.update(range(start, start + _RUN))
    for form in forms:
        if len(form) < _RUN and form in text:
            edge = "" if len(form) > 5 else r"\b"  # so that "1" or "on" does not riddle the text
            for match in re.finditer(edge + re.escape(form) + edge, text):
                hidden.update(range(*match.span()))
    return "".join(
        character if at not in hidden else "" if at - 1 in hidden else HIDDEN
        for at, character in enumerate(text[:_EXAMINED])
    )
