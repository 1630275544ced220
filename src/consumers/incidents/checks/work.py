"""A probe for the platform's check: whether background work keeps failing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime

from ....core.projecting.database import DatabaseUnavailable
from ....rules.incidents.incidents import Finding, Firing, Resolved, in_brief

ABOUT = "background work"


@dataclass(frozen=True)
class WorkProbe:
    failing: Callable[[], Mapping[str, Exception]]

    async def __call__(self, now: datetime) -> dict[str, Finding]:
        causes = [
            f"{name}: {str(error).partition(chr(10))[0] or repr(error)}"
            for name, error in sorted(self.failing().items())
            if not (isinstance(error, DatabaseUnavailable) or name.endswith(" projector"))
        ]  # those two have incidents of their own
        if causes:
            return {
                ABOUT: Firing("", in_brief(f"Background work keeps failing. {'; '.join(causes)}"))
            }
        return {ABOUT: Resolved("Background work runs again")}
