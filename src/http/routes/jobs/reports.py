"""Reports about jobs and orders, over HTTP."""

from starlette.requests import Request

from ....events.jobs import Id, JobReport, OrderReport, Report
from ...access import REPORTS
from ...endpoint import Accepted, Routes
from ...plane import Plane
from ...storing import STORAGE_REFUSALS, Admission, machine_of

routes = Routes("Jobs")


@routes(
    "PUT", "/api/v1/jobs/{job_id}", access=REPORTS, status=202, also=STORAGE_REFUSALS, quiet=True
)
async def report_job(plane: Plane, request: Request, job_id: Id, body: JobReport) -> Accepted:
    """Report the whole of a job. The answer comes once it is on disk."""
    return await _store(plane, request, body.about(job_id))


@routes(
    "PUT",
    "/api/v1/orders/{order_id}",
    access=REPORTS,
    status=202,
    also=STORAGE_REFUSALS,
    quiet=True,
)
async def report_order(plane: Plane, request: Request, order_id: Id, body: OrderReport) -> Accepted:
    """Report the whole of an order. The answer comes once it is on disk."""
    return await _store(plane, request, body.about(order_id))


async def _store(plane: Plane, request: Request, report: Report) -> Accepted:
    sender, body = f"reports from {machine_of(plane, request)}", report.encode()
    async with plane[Admission].storing(sender, report.agent, len(body)):
        await plane.log.publish(report.subject, body)
    return Accepted()
