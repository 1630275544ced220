"""Losses from the log that were accepted."""

from ..core.log.events import Event, own_stream
from ..core.log.ranges import Range


def loss_subject(domain: str) -> str:
    return f"botplane.integrity.{domain}"


class HolesAccepted(Event, name="log.holes_accepted"):
    """Some of all the holes that the stream has: as many as fit in one message."""

    stream: str
    holes: tuple[Range, ...]


class LossAccepted(Event, name="log.loss_accepted"):
    """The stream goes on without what it has lost. It is stored together with its holes, last."""

    stream: str
    sequences: str
    count: int
    unaided: bool
    """Whether botplane accepted it by itself, as the price of a relaxed sync interval."""
    revoked: list[str]
    """What the tables showed as taken away, and was taken away again."""
    review: list[str]
    """What may be in force again, for all that is known."""


INTEGRITY = own_stream(
    "integrity", "Losses from the log that were accepted", [HolesAccepted, LossAccepted]
)
