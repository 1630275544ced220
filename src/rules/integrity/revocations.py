"""Takes away again what a lost event took away, by what the tables remember of it.

Each rule is handed the state of the event's subject, the lost event, and the events on that
subject that came later and were not lost. Nothing is granted again: an admin can do that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from ...core.log.damage import LostEvent
from ...core.log.events import Event
from ...events import access, accounts, commands, fleet, instances, ssh
from ...events.signals import models
from ...projections.access.state import Users
from ...projections.accounts.state import AccountState
from ...projections.commands.state import CommandState
from ...projections.fleet.state import BotState
from ...projections.instances.state import Instances
from ...projections.signals.state import ModelState
from ...projections.ssh.state import Setup

E = TypeVar("E", bound=Event)
Later = Sequence[Event]


@dataclass(frozen=True)
class Remedy:
    events: Sequence[Event] = ()
    done: str = ""
    """What the events do, for the operator."""
    review: str = ""
    """What cannot be done, since the tables hold no secrets."""


Rule = Callable[..., Remedy]


def _any(later: Later, kind: type[E] | tuple[type[E], ...], **fields: object) -> bool:
    alike = (each for each in later if isinstance(each, kind))
    return any(all(getattr(each, k) == v for k, v in fields.items()) for each in alike)


def key_revoked(bot: BotState, lost: LostEvent, later: Later) -> Remedy:
    event = fleet.BotKeyRevoked(**lost.data)
    if all(key.id != event.key_id for key in bot.keys):
        return Remedy()
    return Remedy([event], f"revoked the key {event.key_id} of {event.bot_id}")


def bot_deleted(bot: BotState, lost: LostEvent, later: Later) -> Remedy:
    """Even if it has come back since, for that ends its earlier keys and subscriptions."""
    deleted = fleet.BotDeleted(**lost.data)
    about, events = {"bot_id": deleted.bot_id}, list[Event]([deleted])
    if bot.registered and _any(later, (fleet.BotRegistered, fleet.BotRenamed)):
        events.append(fleet.BotRegistered(**about, name=bot.name, strategy_name=bot.strategy_name))
    if bot.schedule and _any(later, fleet.BotScheduled):
        events.append(fleet.BotScheduled(**about, schedule=bot.schedule))
    for key in bot.keys:
        if _any(later, fleet.BotKeyIssued, key_id=key.id):
            events.append(fleet.key_issued(deleted.bot_id, key.id, key.digest, key.scopes))
    return Remedy(events, f"deleted the bot {deleted.bot_id}")


def watching_changed(bot: BotState, lost: LostEvent, later: Later) -> Remedy:
    """Or the bot's death would go untold."""
    if not bot.known or _any(later, fleet.BotDeleted):
        return Remedy()
    match lost.type:
        case fleet.BotUnmuted.type_name if bot.muted and not _any(later, fleet.BotMuted):
            return Remedy([fleet.BotUnmuted(**lost.data)], f"unmuted {lost.bot_id}")
        case fleet.BotScheduled.type_name if not _any(later, fleet.BotScheduled):
            return Remedy([fleet.BotScheduled(**lost.data)], f"set the schedule of {lost.bot_id}")
        case fleet.BotScheduleResumed.type_name if bot.suspended_at:
            if not _any(later, fleet.BotScheduleSuspended):
                event = fleet.BotScheduleResumed(**lost.data)
                return Remedy([event], f"resumed the schedule of {lost.bot_id}")
    return Remedy()


def admins_left(users: Users) -> Remedy:
    """With no user on record, a start would add the first admin with its first password."""
    if any(user.role == "admin" for user in users.by_id.values()):
        return Remedy()
    return Remedy(
        [] if users.last_id else [access.UserRemoved(user_id=1)],
        review="no admin can log in now: run `botplane user add NAME --role admin`",
    )


def user_changed(users: Users, lost: LostEvent, later: Later, *, unknown_password: str) -> Remedy:
    """`unknown_password` is the sealed hash of one that nobody knows."""
    user_id = lost.data["user_id"]
    if (user := users.by_id.get(user_id)) is None:
        # So that its id is not given again, nor the first admin added with its first password.
        return Remedy([access.UserRemoved(user_id=user_id)] if user_id > users.last_id else [])
    name, about = user.username, {"user_id": user_id}
    match lost.type:
        case access.UserRemoved.type_name:
            return Remedy([access.UserRemoved(**about)], f"removed the user {name}")
        case access.RoleChanged.type_name:
            demoted = lost.data["role"] == "user" and user.role == "admin"
            if demoted and not _any(later, access.RoleChanged, **about):
                return Remedy([access.RoleChanged(**lost.data)], f"made {name} a plain user")
        case access.InstancesAssigned.type_name:
            kept = user.instance_ids & set(lost.data["instance_ids"])
            if kept != user.instance_ids and not _any(later, access.InstancesAssigned, **about):
                event = access.InstancesAssigned(**about, instance_ids=sorted(kept))
                return Remedy([event], f"took instances away from {name}")
        case access.PasswordChanged.type_name if not _any(later, access.PasswordChanged, **about):
            return Remedy(
                [access.PasswordChanged(**about, password=unknown_password, kept_session=None)],
                f"revoked the earlier password of {name}",
                f"{name} has no password now: run `botplane user reset-password {name}`",
            )
        case access.LoggedOut.type_name if user.sessions:  # the tables do not say which
            ended = [access.LoggedOut(**about, session=session) for session in user.sessions]
            return Remedy(ended, f"ended the sessions of {name}")
    return Remedy()


def account_deleted(state: AccountState, lost: LostEvent, later: Later) -> Remedy:
    event = accounts.AccountDeleted(**lost.data)
    if not _any(later, accounts.AccountSaved):
        done = f"deleted the account {event.account_id}"
        return Remedy([event], done) if state.account else Remedy()
    ended = [
        accounts.SubscriptionDeleted(account_id=event.account_id, bot_id=bot_id)
        for bot_id in state.subscriptions
        if not _any(later, accounts.SubscriptionSaved, bot_id=bot_id)
    ]
    return Remedy(ended, f"ended the earlier subscriptions to the account {event.account_id}")


def account_saved(state: AccountState, lost: LostEvent, later: Later) -> Remedy:
    """The lost event may have replaced the token, so no bot is handed the one that we have."""
    if not (state.account and state.account.connected) or _any(later, accounts.AccountSaved):
        return Remedy()
    account_id, account = lost.data["account_id"], state.account
    disconnected = account.model_copy(update={"connected": False})
    return Remedy(
        [accounts.AccountSaved(account_id=account_id, account=disconnected)],
        f"disconnected the account {account_id}",
        f"the account {account_id} may have an earlier access token: save it again",
    )


def subscription_changed(state: AccountState, lost: LostEvent, later: Later) -> Remedy:
    bot_id, account_id = lost.data["bot_id"], lost.data["account_id"]
    changes = (accounts.SubscriptionSaved, accounts.SubscriptionDeleted)
    if bot_id not in state.subscriptions or _any(later, changes, bot_id=bot_id):
        return Remedy()
    what = f"the subscription of {bot_id} to the account {account_id}"
    if lost.type == accounts.SubscriptionDeleted.type_name:
        return Remedy([accounts.SubscriptionDeleted(**lost.data)], f"ended {what}")
    return Remedy([accounts.SubscriptionSaved(**lost.data)], f"saved {what} as it last was")


def model_changed(state: ModelState, lost: LostEvent, later: Later) -> Remedy:
    if not state.config or _any(later, models.ModelConfigured):
        return Remedy()
    model = lost.data["model"]
    if lost.type == models.ModelRemoved.type_name:
        return Remedy([models.ModelRemoved(model=model)], f"removed the model {model}")
    was = lost.data["config"]
    same_key = was["api_key_masked"] == state.config.api_key_masked
    if not state.config.enabled or (same_key and was["enabled"]):
        return Remedy()
    disabled = state.config.model_copy(update={"enabled": False})
    return Remedy(
        [models.ModelConfigured(model=model, config=disabled)],
        f"disabled the model {model}",
        "" if same_key else f"the model {model} has an earlier API key: configure it again",
    )


def instance_changed(state: Instances, lost: LostEvent, later: Later) -> Remedy:
    about = {name: lost.data[name] for name in ("instance_id", "bot_id")}
    if (instance := state.by_id.get(about["instance_id"])) is None:
        if lost.type != instances.InstanceCreated.type_name:
            return Remedy()
        unused = about["instance_id"] > state.last_id  # users may be assigned to its id
        return Remedy(
            [instances.InstanceRemoved(**about)] if unused else [],
            review=f"the instance {about['bot_id']} is unknown now: remove what is left",
        )
    if lost.type == instances.InstanceRemoved.type_name:  # so its name may be another's by now
        return Remedy([instances.InstanceRemoved(**about)], f"deleted the instance {instance.name}")
    if instance.deleting:
        return Remedy()
    match lost.type:
        case instances.DeleteRequested.type_name:
            return Remedy(
                [instances.DeleteRequested(**about)], f"deleted the instance {instance.name}"
            )
        case instances.StopRequested.type_name:
            if instance.running and not _any(later, instances.RunRequest, **about):
                return Remedy(
                    [instances.StopRequested(**about)], f"stopped the instance {instance.name}"
                )
        case instances.InstanceConfigured.type_name:
            if not _any(later, instances.InstanceConfigured, **about):
                return Remedy(review=f"the instance {instance.name} has an earlier config")
    return Remedy()


def settings_changed(state: Instances, lost: LostEvent, later: Later) -> Remedy:
    masks = {service: key["masked"] for service, key in lost.data["keys"].items()}
    kept = {service: key for service, key in state.keys.items() if masks.get(service) == key.masked}
    if kept == state.keys or _any(later, instances.SettingsChanged):
        return Remedy()
    gone = ", ".join(sorted(state.keys.keys() - kept.keys()))
    event = instances.SettingsChanged(keys=kept, defaults=state.defaults)
    return Remedy([event], f"removed the instances' earlier global keys: {gone}")


def ssh_key_dropped(setup: Setup, lost: LostEvent, later: Later) -> Remedy:
    event = ssh.KeyDropped(**lost.data)
    if setup.key and setup.key.fingerprint == event.fingerprint:
        return Remedy(review=f"{event.bot_id} has an earlier SSH key: rotate it")
    if all(key.fingerprint != event.fingerprint for key in setup.spares):
        return Remedy()
    return Remedy([event], f"dropped an earlier SSH key of {event.bot_id}")


def ssh_setting_changed(setup: Setup, lost: LostEvent, later: Later) -> Remedy:
    kind = {each.type_name: each for each in ssh.SSH.events}[lost.type]
    same = {"identity": lost.data["identity"]} if kind is ssh.HostKeyPinned else {}
    if _any(later, kind, **same):
        return Remedy()
    return Remedy([kind(**lost.data)], f"made {lost.type} of {lost.bot_id} again")


def command_issued(command: CommandState, lost: LostEvent, later: Later) -> Remedy:
    """Whether to send it again, this late, is for a person to say."""
    kind = lost.data["command_type"]
    if later or kind not in ("STOP", "FLATTEN", "CANCEL_ALL", "SAFE_MODE"):
        return Remedy()
    sent = f"{lost.time:%Y-%m-%d %H:%M:%S} UTC"
    return Remedy(review=f"the {kind} to {lost.bot_id} of {sent} may not have reached it")


def command_acked(command: CommandState, lost: LostEvent, later: Later) -> Remedy:
    """Or the bot would be offered the command again."""
    event = commands.CommandAcked(**lost.data)
    if not command.issued or command.answer not in (None, "ACCEPTED"):
        return Remedy()
    if command.answer == event.status:
        return Remedy()
    return Remedy([event], f"closed the command {event.command_id} to {event.bot_id}")
