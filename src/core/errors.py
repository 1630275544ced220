"""The ways in which reading, writing, a rule or a call to the outside can fail."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Problem:
    """One thing wrong with an input. `kind` and `context` use pydantic's vocabulary."""

    path: tuple[str | int, ...]
    message: str
    kind: str = "value_error"
    context: Mapping[str, Any] = field(default_factory=dict)

    @property
    def field(self) -> str:
        name = ".".join(map(str, self.path))
        return printable(name if len(name) <= 200 else name[:200] + "…")

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.path else self.message


class Invalid(Exception):
    """Input that breaks a rule. Trying again cannot help."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        super().__init__("; ".join(map(str, problems)))
        self.problems = problems

    @classmethod
    def field(cls, name: str, message: str) -> "Invalid":
        return cls([Problem((name,), message)])


class NotJson(Invalid):
    """Input that could not be parsed at all."""


class TooLarge(Invalid):
    """Input over a size limit."""

    def __init__(self, limit: int) -> None:
        super().__init__([Problem((), f"The body is larger than the limit of {limit} bytes")])


class UnknownEvent(Exception):
    """An event written by a newer release. Skipping it would give wrong answers."""


class Unavailable(Exception):
    """Something that we depend on is away. Wait, then try again."""


class LogUnavailable(Unavailable):
    def __init__(self, reason: str) -> None:
        super().__init__(f"The log is unavailable: {reason}")
        self.reason = reason


class OutsideUnavailable(Unavailable):
    """A system that is no part of botplane is away, such as Kubernetes."""


class WriteConflict(Exception):
    """Another writer appended to the subject after its state was read."""


def printable(text: str) -> str:
    """`text` with anything that could upset a terminal or a database spelled as an escape."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class Failed(Exception):
    """`code` and `message` are stored in the log and shown, so they never hold a secret."""

    def __init__(
        self, code: str, message: str, *, permanent: bool = False, retry_after: float | None = None
    ) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.permanent = permanent
        """Trying again cannot help."""
        self.retry_after = retry_after
        """Seconds that the other side asked us to wait."""


class Refused(Exception):
    """The request makes no sense in the present state."""


class NotFound(Refused):
    """What the request is about does not exist."""


class Conflict(Refused):
    """The request clashes with something that exists."""


class NotStored(Exception):
    """What a bot or an agent sent is in order, but is not taken now."""

    def __init__(self, message: str, retry_after: float) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class NoRoom(NotStored):
    """The space that is left is kept for what must go on."""


class OverRate(NotStored):
    """The sender has stored more than its rate allows."""
