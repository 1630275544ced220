"""How far the projections have got, kept in NATS for when Postgres cannot be asked."""

from collections.abc import Mapping

from ..log.log import Log
from ..log.runner import RuleRunner
from ..log.shared import SharedValue, SharedValues, shared_subject

Positions = Mapping[str, tuple[str, int]]
"""By a projection's schema: the origin of its stream, and its position there."""

_SUBJECT = shared_subject("bookmark", "projections")


class SharedPositions:
    def __init__(self, log: Log) -> None:
        self._shared = SharedValues(log)
        self._runner = RuleRunner(log)

    async def load(self) -> Positions:
        return await self._shared.get(_SUBJECT) or {}

    async def advance(self, positions: Positions) -> None:
        """Each worker knows only the batches that it committed, so the furthest counts."""

        def furthest(saved: Positions) -> list[SharedValue]:
            merged = dict(saved)
            for schema, (origin, position) in positions.items():
                if schema not in saved or saved[schema][0] != origin or saved[schema][1] < position:
                    merged[schema] = origin, position
            return [SharedValue(value=merged)]

        await self._runner.execute(
            self._shared, _SUBJECT, lambda found: furthest(found.event.value if found else {})
        )
