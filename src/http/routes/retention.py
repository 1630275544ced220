"""Pruning the log and the tables."""

from datetime import UTC, datetime

from ...core.projecting.pruner import Pruner, Summary
from ...rules.retention.requests import PruneRequest
from ..access import ADMIN
from ..endpoint import NoQuery, Routes
from ..plane import Plane

routes = Routes("The log")


@routes("POST", "/api/v1/prune", access=ADMIN)
async def prune(plane: Plane, query: NoQuery, body: PruneRequest) -> Summary:
    """Remove replaced states and reports, and finished signals. It answers when it is done."""
    return await plane[Pruner].prune(body.cutoff(datetime.now(UTC)), dry_run=body.dry_run)
