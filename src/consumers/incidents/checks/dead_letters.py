"""Signals that were given up on."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from ....core.projecting.memory import Follower
from ....events.signals.pipeline import model_of, stage_of
from ....projections.incidents.state import OpenIncidents
from ....projections.signals.dead_letters import OpenDeadLetters
from ....rules.incidents.incidents import Finding, Findings, Firing, Resolved, open_about


@dataclass(frozen=True)
class DeadLetterCheck:
    letters: OpenDeadLetters

    @property
    def sources(self) -> Sequence[Follower]:
        return [self.letters]

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        letter_ids = (*open_about(incidents, "dead_letter"), *self.letters.outages)
        return {("dead_letter", letter_id): self._examine(letter_id) for letter_id in letter_ids}

    def _examine(self, letter_id: str) -> Finding:
        if (outage := self.letters.outages.get(letter_id)) is None:
            return Resolved(f"The dead letter {letter_id} is resolved, with any like it")
        letter = outage.first
        where = model_of(letter.task) or stage_of(letter.task)
        what = f"A signal from {letter.source} failed at {where} with {letter.reason_code}"
        return Firing(letter.source, f"{what} ({letter_id})")
