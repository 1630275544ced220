"""Reports about jobs and orders, over HTTP."""

from ....events.jobs import Id, JobReport, OrderReport, Report
from ...access import REPORTS
from ...endpoint import Accepted, Routes
from ...plane import Plane

routes = Routes("Jobs")


@routes("PUT", "/api/v1/jobs/{job_id}", access=REPORTS, status=202, quiet=True)
async def report_job(plane: Plane, job_id: Id, body: JobReport) -> Accepted:
    """Report the whole of a job. The answer comes once it is on disk."""
    return await _store(plane, body.about(job_id))


@routes("PUT", "/api/v1/orders/{order_id}", access=REPORTS, status=202, quiet=True)
async def report_order(plane: Plane, order_id: Id, body: OrderReport) -> Accepted:
    """Report the whole of an order. The answer comes once it is on disk."""
    return await _store(plane, body.about(order_id))


async def _store(plane: Plane, report: Report) -> Accepted:
    await plane.log.publish(report.subject, report.encode())
    return Accepted()
