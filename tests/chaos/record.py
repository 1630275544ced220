"""What the clients were told. The checks hold the log against this."""

import time
from dataclasses import dataclass, field

ACKNOWLEDGED, REFUSED, IN_DOUBT = OUTCOMES = "acknowledged", "refused", "in doubt"


@dataclass(frozen=True)
class Write:
    kind: str
    outcome: str
    fact: tuple | None
    """What the log holds if the write was stored. Some are known only from the answer."""
    answer: str
    sent: float
    answered: float = field(default_factory=time.monotonic)


@dataclass
class Record:
    writes: list[Write] = field(default_factory=list)
    wrong_answers: list[str] = field(default_factory=list)
    pushed: list[tuple[str, str]] = field(default_factory=list)
    """The signal and model of each decision that the follower got, in order."""
    connections: int = 0

    def facts(self, outcome):
        return [write.fact for write in self.writes if write.outcome == outcome and write.fact]
