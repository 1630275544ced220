"""The ways in which a decision says no."""


class Refused(Exception):
    """The request makes no sense in the present state."""


class NotFound(Refused):
    """What the request is about does not exist."""


class Conflict(Refused):
    """The request clashes with something that exists."""
