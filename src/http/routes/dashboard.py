"""The dashboard's files."""

from ..endpoint import Routes

routes = Routes("Dashboard")
