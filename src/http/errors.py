"""Failures as HTTP sees them."""

from collections.abc import Mapping, Sequence

from ..core.errors import Invalid, Problem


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


class TooManyStreams(HttpError):
    def __init__(self) -> None:
        super().__init__(429, "Too many streams are open", headers={"Retry-After": "5"})


class InvalidRequest(Exception):
    """Invalid input, and the part of the request that held it: path, query, header or body."""

    def __init__(self, part: str, invalid: Invalid) -> None:
        self.part = part
        self.invalid = invalid
