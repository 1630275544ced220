"""Rules for managed instances. Secrets arrive here sealed."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from slugify import slugify

from ...core.errors import Conflict, Invalid, NotFound
from ...core.log.events import Event
from ...core.log.sealing import digest
from ...core.quantities import amount
from ...events import fleet, instances
from ...events.instances import GlobalKey, Pod, Resources, Status
from ...projections.instances.state import BotAndInstances, Instance, Instances

MAX_NAME = 63 - len("-homebrew")  # the longest ending of an object's name, within a DNS label


def name_for(display_name: str) -> str:
    if not (slug := slugify(display_name)):
        raise Invalid.field("display_name", "must contain a letter or a digit")
    return (slug if slug.startswith("bot-") else f"bot-{slug}")[:MAX_NAME].rstrip("-")


def find(state: Instances, instance_id: int) -> Instance:
    instance = state.by_id.get(instance_id)
    if instance is None or instance.leaving:
        raise NotFound("Instance not found")
    return instance


@dataclass(frozen=True)
class Draft:
    name: str
    display_name: str
    resources: Mapping[str, str]
    """Those that differ from the defaults."""
    overrides: dict[str, str]
    bot_key_id: str
    bot_key: str
    config: str


def create(state: Instances, draft: Draft, ports: range, bot_exists: bool) -> list[Event]:
    resources = _within_limits(state.defaults.model_copy(update=draft.resources))
    if namesake := state.named(draft.name):
        how = "is still being deleted" if namesake.deleting else "already exists"
        raise Conflict(f"An instance named {draft.name} {how}")
    if bot_exists:
        raise Conflict(f"A bot named {draft.name} already exists")
    taken = {each.spec.nodeport_chrome for each in state.by_id.values()}
    free = (port for port in ports if port % 2 == 0 and port + 1 in ports and port not in taken)
    if (port := next(free, None)) is None:
        raise Conflict(f"No NodePorts are available in {ports[0]}-{ports[-1]}")
    created = instances.InstanceCreated(
        instance_id=state.last_id + 1,
        bot_id=draft.name,
        display_name=draft.display_name,
        nodeport_chrome=port,
        nodeport_terminal=port + 1,
        resources=resources,
        overrides=draft.overrides,
        bot_key_id=draft.bot_key_id,
        bot_key=draft.bot_key,
        config=draft.config,
    )
    return [created]


def _within_limits(resources: Resources, prefix: str = "") -> Resources:
    for kind in ("cpu", "memory"):
        request, limit = getattr(resources, f"{kind}_request"), getattr(resources, f"{kind}_limit")
        if amount(request) > amount(limit):
            message = f"must not be above {prefix}{kind}_limit, but {request} is above {limit}"
            raise Invalid.field(f"{prefix}{kind}_request", message)
    return resources


def start(state: Instances, instance_id: int) -> list[Event]:
    instance = _changeable(state, instance_id)
    return [] if instance.running else [instances.StartRequested(**instance.about)]


def stop(state: Instances, instance_id: int) -> list[Event]:
    """It cuts short the grace that a command has given."""
    instance = _changeable(state, instance_id)
    needed = instance.running or instance.grace_until
    return [instances.StopRequested(**instance.about)] if needed else []


def restart(state: Instances, instance_id: int) -> list[Event]:
    return [instances.RestartRequested(**_changeable(state, instance_id).about)]


def configure(state: Instances, instance_id: int, config: str) -> list[Event]:
    return [instances.InstanceConfigured(**_changeable(state, instance_id).about, config=config)]


def delete(state: Instances, instance_id: int) -> list[Event]:
    instance = find(state, instance_id)
    return [] if instance.deleting else [instances.DeleteRequested(**instance.about)]


def change_settings(
    state: Instances, keys: Mapping[str, GlobalKey | None], defaults: Mapping[str, str]
) -> list[Event]:
    """Only what is given changes. A key given as None is removed."""
    now_keys = {service: key for service, key in {**state.keys, **keys}.items() if key}
    now_defaults = _within_limits(state.defaults.model_copy(update=defaults), "default_")
    if (now_keys, now_defaults) == (state.keys, state.defaults):
        return []
    return [instances.SettingsChanged(keys=now_keys, defaults=now_defaults)]


def observe(
    state: Instances,
    seen: Instance,
    status: Status,
    cause: str | None,
    pod: Pod | None,
    *,
    accepted: bool,
) -> list[Event]:
    """Nothing, if it is recorded already, or if the desired state has changed since `seen`."""
    instance = state.by_id.get(seen.id)
    if instance is None or instance.generation != seen.generation:
        return []
    newly_accepted = accepted and instance.accepted != instance.generation
    unchanged = (status, cause, pod) == (instance.status, instance.cause, instance.pod)
    if unchanged and not newly_accepted:
        return []
    found = {"generation": seen.generation, "accepted": accepted, "status": status, "cause": cause}
    return [instances.InstanceObserved(**instance.about, **found, pod=pod)]


def finish_removal(state: Instances, instance_id: int) -> list[Event]:
    instance = state.by_id.get(instance_id)
    return [instances.InstanceRemoved(**instance.about)] if instance else []


def register_bot(known: BotAndInstances, spec: instances.InstanceCreated, key: str) -> list[Event]:
    """An instance is also a bot of its name. Its key is issued once, so a revocation lasts."""
    instance = known.instances.by_id.get(spec.instance_id)
    if known.bot.registered or instance is None or instance.deleting or instance.earlier_keys:
        return []
    return [
        fleet.BotRegistered(bot_id=spec.bot_id, name=spec.display_name, strategy_name=None),
        fleet.BotKeyIssued(bot_id=spec.bot_id, key_id=spec.bot_key_id, digest=digest(key)),
    ]


def delete_bot(
    known: BotAndInstances, instance: Instance, heartbeats_until: datetime | None
) -> list[Event]:
    """Also if there is no bot yet, so that a registration that is under way conflicts."""
    if instance.id not in known.instances.by_id:
        return []
    until = max(filter(None, (heartbeats_until, known.bot.heard_until)), default=None)
    return [fleet.BotDeleted(bot_id=instance.name, heartbeats_until=until)]


def _changeable(state: Instances, instance_id: int) -> Instance:
    if (instance := find(state, instance_id)).deleting:
        raise Conflict("The instance is being deleted")
    return instance
