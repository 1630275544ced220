"""An event-sourced control plane for fleets of trading bots and AI agents."""

from . import _moved

_moved.install()
