"""A damaged log, and losses that botplane has accepted by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from ....core.log.damage import Damaged
from ....core.projecting.memory import Follower
from ....events.integrity import LossAccepted
from ....projections.incidents.state import OpenIncidents
from ....projections.integrity.accepted import UnaidedAcceptances
from ....projections.integrity.inspector import Inspector
from ....rules.incidents.incidents import Findings, Firing, Resolved, in_brief


@dataclass(frozen=True)
class DamageCheck:
    inspector: Inspector
    acceptances: UnaidedAcceptances
    sources: Sequence[Follower] = ()

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        findings: Findings = {}
        for stream, inspection in self.inspector.inspections.items():
            about = f"{stream.domain} stream"
            if loss := self.inspector.losses.get(stream):
                findings["platform", about] = Firing("", str(Damaged(loss)))
            elif inspection.is_current and inspection.scanned:
                findings["platform", about] = Resolved(f"The {about} is whole again")
        acknowledged = {e.opened.about for e in incidents.unresolved.values() if e.acknowledged}
        for domain, (accepted, at) in self.acceptances.latest.items():
            about = f"unsynced end of the {domain} stream"
            findings["platform", about] = (
                Resolved(f"The loss from the {domain} stream has been seen to")
                if about in acknowledged
                else Firing("", _summary(accepted), failed_at=at)
            )
        return findings


def _summary(accepted: LossAccepted) -> str:
    lost = (
        f"The {accepted.stream} stream lost its end ({accepted.sequences}), which was not yet "
        "synced to disk, and goes on without it"
    )
    done = f". botplane has {'; '.join(accepted.revoked)}" if accepted.revoked else ""
    review = f". To do: {'; '.join(accepted.review)}" if accepted.review else ""
    return in_brief(lost + done + review)
