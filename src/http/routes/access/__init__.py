"""Logins and users."""

from . import sessions, users

MODULES = (sessions.routes, users.routes)
