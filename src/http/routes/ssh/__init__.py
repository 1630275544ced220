"""The SSH routes of the instances contract."""

from . import actions, audit, setup, status

MODULES = (status.routes, actions.routes, setup.routes, audit.routes)
