"""Checking the log for damage, and accepting a loss."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from pydantic import BaseModel

from ...events.integrity import LossAccepted
from ...projections.integrity import report
from ...projections.integrity.inspector import Inspector
from ...projections.integrity.report import Report
from ..access import ADMIN
from ..endpoint import Routes
from ..plane import Plane

routes = Routes("Integrity")


@dataclass(frozen=True)
class IntegrityContext:
    accept: Callable[[], Awaitable[list[LossAccepted]]]


class AcceptedLosses(BaseModel):
    accepted: list[LossAccepted]


@routes("POST", "/api/v1/log/check", access=ADMIN)
async def check_log(plane: Plane) -> Report:
    """Read the whole log, and say what it has lost. It changes no event and no table."""
    return await report.check(plane[Inspector])


@routes("POST", "/api/v1/log/accept-loss", access=ADMIN, also={409: "A repair is under way"})
async def accept_loss(plane: Plane) -> AcceptedLosses:
    """Go on without what the log has lost. The tables are then rebuilt from what is left."""
    return AcceptedLosses(accepted=await plane[IntegrityContext].accept())
