"""Managed instances: the desired state of each, and what the reconciler then saw.

All are on one subject, so that the log keeps names, ids and ports unique.
"""

from typing import Literal

from ..core.log.events import Event, Value, added, own_stream
from ..core.log.inputs import Instant
from ..core.log.sealing import Sealed

REGISTRY = "botplane.instances.registry"

SERVICES = ("anthropic", "openai", "brave")

Status = Literal["creating", "running", "stopping", "stopped", "restarting", "error"]


def key_purpose(service: str) -> str:
    return f"an instance's {service} key"


def config_purpose(name: str) -> str:
    return f"the config of {name}"


def bot_key_purpose(name: str) -> str:
    return f"the bot key of {name}"


class Resources(Value):
    cpu_request: str
    cpu_limit: str
    memory_request: str
    memory_limit: str
    storage_clawdbot: str
    storage_homebrew: str
    storage_clawd: str
    storage_chrome: str


class Pod(Value):
    id: str
    """Different for each container that has run, since each may have a host key of its own."""
    address: str


class InstanceEvent(Event):
    instance_id: int
    bot_id: str
    """The instance's name."""


class InstanceCreated(InstanceEvent, name="instance.created"):
    """An admin asked for a new instance."""

    display_name: str
    nodeport_chrome: int
    nodeport_terminal: int
    resources: Resources
    overrides: dict[str, Sealed]
    bot_key_id: str
    bot_key: Sealed
    config: Sealed


class RunRequest(InstanceEvent):
    """A start, a stop or a restart, by its route or by a command to the instance's bot."""

    command_id: str | None = added("The command that asked for it")
    commanded_at: Instant | None = added("When that command was stored")
    grace_until: Instant | None = added("Until when the process may end by itself")


class StartRequested(RunRequest, name="instance.start_requested"):
    """The instance should run."""


class StopRequested(RunRequest, name="instance.stop_requested"):
    """The instance should not run. Its data stays."""


class RestartRequested(RunRequest, name="instance.restart_requested"):
    """The instance should run, afresh."""


class InstanceConfigured(InstanceEvent, name="instance.configured"):
    """The instance has a new config. If it runs, it restarts."""

    config: Sealed


class InstanceKeyReplaced(InstanceEvent, name="instance.key_replaced"):
    """The instance has a new key, with other scopes. If it runs, it restarts."""

    bot_key_id: str
    bot_key: Sealed


class DeleteRequested(InstanceEvent, name="instance.delete_requested"):
    """The instance should go, with its data. Nothing else leads to a volume being deleted."""


class InstanceObserved(InstanceEvent, name="instance.observed"):
    """How the instance really stands."""

    generation: int
    """The sequence of the desired state that it was compared with."""
    accepted: bool
    """Whether the orchestrator has accepted that state."""
    status: Status
    cause: str | None
    pod: Pod | None = None


class InstanceRemoved(InstanceEvent, name="instance.removed"):
    """Nothing is left of the instance. Its name and ports are free."""


class GlobalKey(Value):
    sealed: Sealed
    masked: str


class SettingsChanged(Event, name="instance.settings_changed"):
    """An admin changed the global keys or the defaults. This is the whole of them."""

    keys: dict[str, GlobalKey]
    defaults: Resources


INSTANCES = own_stream(
    "instances",
    "Managed instances, and the settings that they share",
    [
        InstanceCreated,
        StartRequested,
        StopRequested,
        RestartRequested,
        InstanceConfigured,
        InstanceKeyReplaced,
        DeleteRequested,
        InstanceObserved,
        InstanceRemoved,
        SettingsChanged,
    ],
)
