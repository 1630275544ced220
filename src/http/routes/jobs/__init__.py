"""Reports of jobs, and the job status contract."""

from . import reports, status

MODULES = (reports.routes, status.routes)
