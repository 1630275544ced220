"""The names of a model's failures, and which of them an HTTP error is."""

import json
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from http.client import responses
from typing import Any

from ...core.errors import Failed
from ..retry_after import seconds_in

PERMANENT = {"TRUNCATED", "REFUSED", "AUTH_FAILED", "QUOTA_EXHAUSTED", "BAD_REQUEST", "BAD_PROMPT"}
MAX_RETRY_AFTER = 3600

_PHRASES = {**responses, 529: "Overloaded"}
_BY_STATUS = {
    401: "AUTH_FAILED",
    402: "QUOTA_EXHAUSTED",
    403: "AUTH_FAILED",
    408: "TIMEOUT",
    409: "PROVIDER_ERROR",
    429: "RATE_LIMITED",
    499: "PROVIDER_ERROR",
    504: "TIMEOUT",
}
_BY_WORDS = {
    (400, "API_KEY_INVALID"): "AUTH_FAILED",
    (400, "API key not valid"): "AUTH_FAILED",
    (400, "credit balance is too low"): "QUOTA_EXHAUSTED",
    (400, "API usage limits"): "QUOTA_EXHAUSTED",
    (400, "billing_hard_limit_reached"): "QUOTA_EXHAUSTED",
    (400, "content_filter"): "REFUSED",
    (400, "invalid_prompt"): "REFUSED",
    (400, "Content Exists Risk"): "REFUSED",
    (400, "model output limit was reached"): "TRUNCATED",
    (429, "insufficient_quota"): "QUOTA_EXHAUSTED",
    (429, "PerDay"): "QUOTA_EXHAUSTED",  # in the id of the Gemini quota that ran out
}
"""Where the status alone misleads."""


def failure(code: str, message: str, retry_after: float | None = None) -> Failed:
    return Failed(code, message, permanent=code in PERMANENT, retry_after=retry_after)


def http_failure(status: int, headers: Mapping[str, str], body: bytes) -> Failed:
    """Its message is the provider's own, not yet scrubbed."""
    text = body.decode(errors="replace")
    error = error_in(text)
    code = next(
        (code for (of, words), code in _BY_WORDS.items() if of == status and words in text),
        _BY_STATUS.get(status, "BAD_REQUEST" if 300 <= status < 500 else "PROVIDER_ERROR"),
    )
    said = str(error.get("message") or text).strip()
    if 300 <= status < 400:
        said = "redirects are not followed; check the base URL"
    heading = f"{status} {_PHRASES.get(status, 'Error')}"
    return failure(code, f"{heading}: {said}" if said else heading, _retry_after(headers, error))


def error_in(text: str) -> dict[str, Any]:
    """The error object of a reply, or an empty one."""
    with suppress(ValueError, RecursionError):
        match json.loads(text):
            case {"error": dict(error)} | [{"error": dict(error)}]:
                return error
            case {"error": str(message)} | {"message": str(message)} | {"detail": str(message)}:
                return {"message": message}
    return {}


def _retry_after(headers: Mapping[str, str], error: dict[str, Any]) -> float | None:
    details = error.get("details")
    hints = [(headers.get("retry-after-ms"), 1000), (headers.get("retry-after"), 1)]
    if isinstance(details, list):
        hints += [(detail.get("retryDelay"), 1) for detail in details if isinstance(detail, dict)]
    for hint, per_second in hints:
        wait = (
            seconds_in(hint.removesuffix("s"), time.time()) if isinstance(hint, str) else math.nan
        )
        if math.isfinite(wait):
            return min(max(wait / per_second, 0), MAX_RETRY_AFTER)
    return None
