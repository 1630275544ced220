"""Rules for replacing an instance's key with one that has other scopes."""

from collections.abc import Collection

from ...core.errors import Conflict
from ...core.log.events import Event
from ...events import fleet, instances
from ...projections.fleet.state import BotState, Key
from ...projections.instances.state import Instance, Instances
from ..fleet.bots import issue_key
from .instances import find


def scopes_of(bot: BotState, instance: Instance) -> tuple[fleet.KeyScope, ...]:
    return next((key.scopes for key in bot.keys if key.id == instance.spec.bot_key_id), ())


def issue(
    bot: BotState, instance: Instance, key_id: str, key: str, scopes: Collection[fleet.KeyScope]
) -> list[Event]:
    _refuse_if_deleting(instance)
    if set(scopes) == set(scopes_of(bot, instance)):
        return []
    return issue_key(bot, instance.name, None, key_id, key, scopes)


def replace(state: Instances, instance_id: int, key_id: str, sealed: str) -> list[Event]:
    _refuse_if_deleting(instance := find(state, instance_id))
    return [instances.InstanceKeyReplaced(**instance.about, bot_key_id=key_id, bot_key=sealed)]


def revoke_wider(bot: BotState, instance: Instance) -> list[Event]:
    """A scope is taken away at once. Other keys last, so that the old process can save and go."""
    allowed = set(scopes_of(bot, instance))
    return [_revoked(instance, k) for k in _earlier(bot, instance) if set(k.scopes) - allowed]


def revoke_earlier(bot: BotState, instance: Instance) -> list[Event]:
    """For when no process has them any more."""
    return [_revoked(instance, key) for key in _earlier(bot, instance)]


def _refuse_if_deleting(instance: Instance) -> None:
    if instance.deleting:
        raise Conflict("The instance is being deleted")


def _earlier(bot: BotState, instance: Instance) -> list[Key]:
    return [key for key in bot.keys if key.id in instance.earlier_keys]


def _revoked(instance: Instance, key: Key) -> Event:
    return fleet.BotKeyRevoked(bot_id=instance.name, key_id=key.id)
