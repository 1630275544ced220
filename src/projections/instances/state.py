"""What rules need to know about the instances and their global settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from ...core.log.events import Event, Recorded
from ...events import instances
from ...events.instances import GlobalKey, InstanceCreated, Pod, Resources, Status
from ..fleet.state import BotState

DEFAULTS = Resources(
    cpu_request="500m",
    cpu_limit="2000m",
    memory_request="1Gi",
    memory_limit="4Gi",
    storage_clawdbot="5Gi",
    storage_homebrew="10Gi",
    storage_clawd="5Gi",
    storage_chrome="5Gi",
)

_MAX_COMMANDS = 100
_UNDER_WAY = ("creating", "restarting", "stopping")


@dataclass(frozen=True)
class Instance:
    spec: InstanceCreated
    config: str
    created_at: datetime
    updated_at: datetime
    requested_at: datetime
    """When its latest start, stop or restart was recorded, or else its creation."""
    asked_at: datetime
    """The same, but for a command when that was stored. Only later commands take effect."""
    generation: int
    """The sequence of the latest change of the desired state."""
    revision: int
    """The sequence of the latest change of the desired state that calls for a restart."""
    running: bool = True
    deleting: bool = False
    accepted: int = 0
    """The latest generation that the orchestrator has taken on."""
    has_run: bool = False
    came_up_at: datetime | None = None
    """When it was last seen to begin running."""
    status: Status = "creating"
    cause: str | None = None
    pod: Pod | None = None
    grace_until: datetime | None = None
    """Set while the process that ran at `asked_at` may be there, and has time to end by itself."""
    commands: tuple[str, ...] = ()
    """The ids of the commands behind the latest request, and behind those that it overtook."""
    earlier_keys: Mapping[str, str] = field(default_factory=dict)
    """Sealed, by id: the keys that it had before the one in `spec`."""

    @property
    def id(self) -> int:
        return self.spec.instance_id

    @property
    def name(self) -> str:
        return self.spec.bot_id

    @property
    def about(self) -> dict[str, Any]:
        """The fields by which an event names it."""
        return {"instance_id": self.id, "bot_id": self.name}

    @property
    def is_stopped(self) -> bool:
        """After a STOP, only once the process is gone."""
        return not (self.running or self.grace_until)

    @property
    def leaving(self) -> bool:
        """Its deletion is under way: it is no longer shown, but holds its name and ports."""
        return self.deleting and self.accepted >= self.generation

    @property
    def starting(self) -> Status:
        return "restarting" if self.has_run else "creating"


@dataclass(frozen=True)
class Instances:
    by_id: Mapping[int, Instance] = field(default_factory=dict)
    last_id: int = 0
    keys: Mapping[str, GlobalKey] = field(default_factory=dict)
    keys_ever: frozenset[tuple[str, str]] = frozenset()
    """Service and sealed text of every global key, since old ones linger in logs."""
    defaults: Resources = DEFAULTS

    def named(self, name: str) -> Instance | None:
        return next((each for each in self.by_id.values() if each.name == name), None)

    def keys_of(self, instance: Instance) -> dict[str, str]:
        """Sealed, by service: its overrides, and otherwise the global keys."""
        return {service: key.sealed for service, key in self.keys.items()} | instance.spec.overrides


def evolve(state: Instances, recorded: Recorded[Event]) -> Instances:
    event, by_id = recorded.event, dict(state.by_id)
    if isinstance(event, instances.SettingsChanged):
        ever = state.keys_ever | {(service, key.sealed) for service, key in event.keys.items()}
        after = replace(state, keys=event.keys, keys_ever=ever, defaults=event.defaults)
        for each in state.by_id.values():
            if after.keys_of(each) != state.keys_of(each) and not each.deleting:
                by_id[each.id] = _requested(each, recorded, restart=True)
        return replace(after, by_id=by_id)
    assert isinstance(event, instances.InstanceEvent)
    if isinstance(event, InstanceCreated):
        now, seq = recorded.time, recorded.seq
        by_id[event.instance_id] = Instance(event, event.config, now, now, now, now, seq, seq)
    elif (instance := by_id.get(event.instance_id)) and isinstance(
        event, instances.InstanceRemoved
    ):
        del by_id[instance.id]
    elif instance:
        by_id[instance.id] = _changed(instance, recorded)
    return replace(state, by_id=by_id, last_id=max(state.last_id, event.instance_id))


def _changed(instance: Instance, recorded: Recorded[Event]) -> Instance:
    match event := recorded.event:
        case instances.RunRequest():
            return _run_requested(instance, event, recorded)
        case instances.InstanceConfigured():
            return _requested(replace(instance, config=event.config), recorded, restart=True)
        case instances.InstanceKeyReplaced():
            earlier = {**instance.earlier_keys, instance.spec.bot_key_id: instance.spec.bot_key}
            key = {"bot_key_id": event.bot_key_id, "bot_key": event.bot_key}
            changed = replace(
                instance, spec=instance.spec.model_copy(update=key), earlier_keys=earlier
            )
            return _requested(changed, recorded, restart=True)
        case instances.DeleteRequested():
            deleting = replace(instance, running=False, deleting=True, grace_until=None)
            return _requested(deleting, recorded)
        case instances.InstanceObserved():
            settled = event.accepted and event.status not in _UNDER_WAY
            return replace(
                instance,
                accepted=event.generation if event.accepted else instance.accepted,
                has_run=instance.has_run or event.status == "running",
                came_up_at=recorded.time if event.status == "running" else instance.came_up_at,
                status=event.status,
                cause=event.cause,
                pod=event.pod,
                grace_until=None if settled else instance.grace_until,
            )
    return instance


def _run_requested(
    instance: Instance, event: instances.RunRequest, recorded: Recorded[Event]
) -> Instance:
    """A start during a grace is a restart, since the process has been told to end."""
    running = not isinstance(event, instances.StopRequested)
    restart = isinstance(event, instances.RestartRequested) or bool(instance.grace_until)
    overtaken = instance.commands if instance.status in _UNDER_WAY else ()
    changed = replace(
        instance,
        running=running,
        requested_at=recorded.time,
        asked_at=event.commanded_at or recorded.time,
        grace_until=event.grace_until,
        commands=tuple(filter(None, (*overtaken, event.command_id)))[-_MAX_COMMANDS:],
    )
    return _requested(changed, recorded, restart=running and restart)


def _requested(instance: Instance, recorded: Recorded[Event], *, restart: bool = False) -> Instance:
    ending: Status = "stopped" if instance.status == "stopped" else "stopping"
    return replace(
        instance,
        updated_at=recorded.time,
        generation=recorded.seq,
        revision=recorded.seq if restart else instance.revision,
        status=instance.starting if instance.running else ending,
        cause=None,
    )


@dataclass(frozen=True)
class BotAndInstances:
    bot: BotState
    instances: Instances
