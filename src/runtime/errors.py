"""Failures that an operator can put right."""


class CannotRun(Exception):
    """Shown as one line, with no traceback."""
