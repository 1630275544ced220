"""The variables that an instance is given, and which of them are secret."""

import os

from ..orchestrator import DesiredState
from .home import Home

_INHERITED = {"PATH", "LANG", "TZ", "TMPDIR"}


def environment_of(desired: DesiredState, home: Home) -> dict[str, str]:
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name in _INHERITED or name.startswith("LC_")
    }
    return {
        "PATH": os.defpath,
        "PYTHONUNBUFFERED": "1",
        **inherited,
        **desired.environment,
        **marks_of(home),
    }


def marks_of(home: Home) -> dict[str, str]:
    """Together, these also tell an instance's processes from all others."""
    return {"HOME": str(home.path), "BOTPLANE_CONFIG": str(home.config)}


def secrets_of(desired: DesiredState) -> list[str]:
    return [value for name, value in desired.environment.items() if name.endswith("_KEY")]
