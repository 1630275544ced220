"""The shapes in which the contracts spell their errors."""

import math
import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, ClassVar

from starlette.responses import JSONResponse, Response

from ..core.errors import (
    Conflict,
    Invalid,
    NoRoom,
    NotFound,
    NotJson,
    NotStored,
    Problem,
    Refused,
    TooLarge,
    Unavailable,
    printable,
)
from .errors import HttpError, InvalidRequest, TooManyStreams

_STATUS: dict[type[Exception], int] = {NotFound: 404, Conflict: 409, Refused: 400}


def _object(optional: Mapping[str, Any] = {}, **required: Any) -> dict[str, Any]:
    return {"type": "object", "properties": {**required, **optional}, "required": list(required)}


def _name(status: int) -> str:
    return "PAYLOAD_TOO_LARGE" if status == 413 else HTTPStatus(status).name  # renamed in 3.13


_TEXT = {"type": "string"}


class Dialect:
    """`{"detail": "..."}`: botplane's own routes. Subclasses speak for the contracts."""

    invalid_status: ClassVar[int] = 422
    headers: ClassVar[Mapping[str, str]] = {}
    schema: ClassVar[dict[str, Any]] = _object(detail=_TEXT)

    def body(self, error: HttpError, part: str) -> dict[str, Any]:
        return {"detail": error.message}

    def respond(self, error: Exception) -> Response | None:
        """The answer to an expected failure, or None for any other."""
        part = "body"
        if isinstance(error, InvalidRequest):
            part, error = error.part, error.invalid
        if (known := self.as_http(error)) is None:
            return None
        return JSONResponse(
            self.body(known, part), known.status, {**self.headers, **(known.headers or {})}
        )

    def as_http(self, error: Exception) -> HttpError | None:
        match error:
            case HttpError():
                return error
            case TooLarge():
                return HttpError(413, str(error))
            case Invalid():
                status = 400 if isinstance(error, NotJson) else self.invalid_status
                return HttpError(status, str(error), problems=error.problems)
            case NotStored():
                wait = {"Retry-After": str(math.ceil(error.retry_after))}
                return HttpError(
                    507 if isinstance(error, NoRoom) else 429, str(error), headers=wait
                )
            case Unavailable():
                return HttpError(503, str(error), headers={"Retry-After": "1"})
        statuses = (status for kind, status in _STATUS.items() if isinstance(error, kind))
        return HttpError(status, str(error)) if (status := next(statuses, 0)) else None


class FleetDialect(Dialect):
    """`GET /bots`, whose validation errors are lists in the wording of pydantic 1."""

    schema: ClassVar[dict[str, Any]] = _object(
        detail={
            "anyOf": [
                _TEXT,
                {"type": "array", "items": _object(loc={"type": "array"}, msg=_TEXT, type=_TEXT)},
            ]
        }
    )

    _WORDING: ClassVar[dict[str, tuple[str, str]]] = {
        "greater_than_equal": (
            "ensure this value is greater than or equal to {ge}",
            "value_error.number.not_ge",
        ),
        "less_than_equal": (
            "ensure this value is less than or equal to {le}",
            "value_error.number.not_le",
        ),
        "int_parsing": ("value is not a valid integer", "type_error.integer"),
        "bool_parsing": ("value could not be parsed to a boolean", "type_error.bool"),
    }

    def body(self, error: HttpError, part: str) -> dict[str, Any]:
        if not error.problems:
            return super().body(error, part)
        return {"detail": [self._item(problem, part) for problem in error.problems]}

    def _item(self, problem: Problem, part: str) -> dict[str, Any]:
        message, kind = problem.message, "value_error"
        if problem.kind in self._WORDING:
            template, kind = self._WORDING[problem.kind]
            message = template.format(**problem.context)
        path = [printable(str(step)) for step in problem.path]
        return {"loc": [part, *path], "msg": message, "type": kind}


class SignalsDialect(Dialect):
    """`{"error": {"code", "message"}}`: the signals contract, with the probes and metrics."""

    invalid_status = 400
    _SOMETIMES: ClassVar[dict[str, Any]] = {
        "details": {"type": "array", "items": _object(field=_TEXT, message=_TEXT)},
        "retry_after": {"type": "integer"},
    }
    schema: ClassVar[dict[str, Any]] = {
        "anyOf": [_object(error=_object(_SOMETIMES, code=_TEXT, message=_TEXT)), Dialect.schema]
    }

    _CODES: ClassVar[dict[int, str]] = {
        400: "VALIDATION_ERROR",
        429: "RATE_LIMITED",
        500: "INTERNAL_ERROR",
    }

    def body(self, error: HttpError, part: str) -> dict[str, Any]:
        if error.status == 400 and not error.problems:
            return super().body(error, part)  # the contract's one exception: a refused DLQ action
        code = self._CODES.get(error.status) or _name(error.status)
        body: dict[str, Any] = {"code": code, "message": error.message}
        if error.problems:
            body["message"] = (
                "Invalid request body" if part == "body" else f"Invalid {part} parameters"
            )
            body["details"] = [self._detail(problem) for problem in error.problems]
        if error.status == 429 and error.headers:
            body["retry_after"] = int(error.headers["Retry-After"])
        return {"error": body}

    def _detail(self, problem: Problem) -> dict[str, str]:
        message = re.sub("^(Input|String) should", "must", problem.message)
        return {"field": problem.field or "body", "message": message}


class InstancesDialect(Dialect):
    """The plain shape, with 400 for every kind of invalid input: instances and users."""

    invalid_status = 400


class JobStatusDialect(Dialect):
    """`{"error": "a_code"}`."""

    invalid_status = 400
    headers: ClassVar[Mapping[str, str]] = {"X-ED-API-Version": "v1", "Cache-Control": "no-store"}
    schema: ClassVar[dict[str, Any]] = _object(error=_TEXT)

    def body(self, error: HttpError, part: str) -> dict[str, Any]:
        if error.problems:
            return {"error": f"invalid_{error.problems[0].field}"}
        if error.status == 429:
            return {
                "error": "too_many_streams" if isinstance(error, TooManyStreams) else "rate_limited"
            }
        return {"error": _name(error.status).lower()}


class BotDataDialect(Dialect):
    """`{"message"}` when the key is at fault, and otherwise `{"error", "code"}`."""

    invalid_status = 400
    schema: ClassVar[dict[str, Any]] = {
        "anyOf": [_object(message=_TEXT), _object(error=_TEXT, code=_TEXT)]
    }

    def body(self, error: HttpError, part: str) -> dict[str, Any]:
        if error.status in (401, 403):
            return {"message": error.message}
        return {"error": error.message, "code": _name(error.status)}


PLAIN = Dialect()
FLEET = FleetDialect()
SIGNALS = SignalsDialect()
JOB_STATUS = JobStatusDialect()
BOT_DATA = BotDataDialect()
INSTANCES = InstancesDialect()
