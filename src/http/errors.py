"""Failures as HTTP sees them, and the dialects in which the contracts spell them."""

import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, ClassVar

from starlette.responses import JSONResponse, Response

from ..commands.errors import Conflict, NotFound, Refused
from ..events.errors import Invalid, NotJson, Problem, TooLarge, Unavailable, printable


class HttpError(Exception):
    def __init__(
        self,
        status: int,
        message: str,
        *,
        headers: Mapping[str, str] | None = None,
        problems: Sequence[Problem] = (),
    ) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.headers = headers
        self.problems = problems


class InvalidRequest(Exception):
    """Invalid input, and the part of the request that held it: path, query, header or body."""

    def __init__(self, part: str, invalid: Invalid) -> None:
        self.part = part
        self.invalid = invalid


_STATUS: dict[type[Exception], int] = {NotFound: 404, Conflict: 409, Refused: 400}


def _object(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "required": list(properties)}


_TEXT = {"type": "string"}


class Dialect:
    """`{"detail": "..."}`: botplane's own routes. Subclasses speak for the contracts."""

    invalid_status: ClassVar[int] = 422
    schema: ClassVar[dict[str, Any]] = _object(detail=_TEXT)

    def body(self, error: HttpError, part: str) -> dict[str, Any]:
        return {"detail": error.message}

    def respond(self, error: Exception) -> Response | None:
        """The answer to an expected failure, or None for any other."""
        part = "body"
        if isinstance(error, InvalidRequest):
            part, error = error.part, error.invalid
        if (known := self._as_http(error)) is None:
            return None
        return JSONResponse(self.body(known, part), known.status, known.headers)

    def _as_http(self, error: Exception) -> HttpError | None:
        match error:
            case HttpError():
                return error
            case TooLarge():
                return HttpError(413, str(error))
            case Invalid():
                status = 400 if isinstance(error, NotJson) else self.invalid_status
                return HttpError(status, str(error), problems=error.problems)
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
    schema: ClassVar[dict[str, Any]] = {
        "anyOf": [_object(error=_object(code=_TEXT, message=_TEXT)), Dialect.schema]
    }

    _CODES: ClassVar[dict[int, str]] = {
        400: "VALIDATION_ERROR",
        413: "PAYLOAD_TOO_LARGE",
        429: "RATE_LIMITED",
        500: "INTERNAL_ERROR",
    }

    def body(self, error: HttpError, part: str) -> dict[str, Any]:
        if error.status == 400 and not error.problems:
            return super().body(error, part)  # the contract's one exception: a refused DLQ action
        code = self._CODES.get(error.status) or HTTPStatus(error.status).name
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


PLAIN = Dialect()
FLEET = FleetDialect()
SIGNALS = SignalsDialect()
