"""For each stream whose events take something away: how to do that again, and what to review."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import unquote

from ...adapters.passwords import Passwords
from ...core.errors import Invalid
from ...core.log.damage import Loss, LostEvent
from ...core.log.events import Event, Stream
from ...core.log.log import Log
from ...core.log.runner import RuleRunner, States
from ...core.log.sealing import Sealer
from ...core.projecting.evidence import Remembered
from ...core.projecting.history import History
from ...core.projecting.memory import Memory
from ...events import access, accounts, commands, fleet, instances, ssh
from ...events.signals import models
from ...projections.access.registry import UserRegistry
from ...projections.accounts.registry import AccountRegistry
from ...projections.commands import state as command_state
from ...projections.fleet.registry import BotRegistry
from ...projections.instances.registry import InstanceRegistry
from ...projections.signals.configs import ModelConfigs
from ...projections.ssh.setups import Setups
from ...rules.integrity import reviews
from ...rules.integrity import revocations as rules
from ...rules.integrity.revocations import Remedy, Rule


@dataclass(frozen=True)
class _Remedies:
    states: Callable[[Log], States[Any]]
    rules: Mapping[type[Event], Rule]
    to_review: Callable[[Any, str], Iterable[str]] | None = None
    """For when the tables do not show all that was lost."""


def _remedies(unknown_password: str) -> dict[Stream, _Remedies]:
    user_changed = partial(rules.user_changed, unknown_password=unknown_password)
    user_events = (access.UserRemoved, access.RoleChanged, access.InstancesAssigned)
    instance_events = (
        instances.InstanceCreated,
        instances.StopRequested,
        instances.InstanceConfigured,
        instances.DeleteRequested,
        instances.InstanceRemoved,
    )
    watching_events = (fleet.BotUnmuted, fleet.BotScheduled, fleet.BotScheduleResumed)
    ssh_settings = (ssh.TargetSet, ssh.HostKeyPinned, ssh.AllowedIpsSet)
    return {
        fleet.FLEET: _Remedies(
            BotRegistry,
            {
                fleet.BotKeyRevoked: rules.key_revoked,
                fleet.BotDeleted: rules.bot_deleted,
                **dict.fromkeys(watching_events, rules.watching_changed),
            },
            reviews.bot,
        ),
        access.ACCESS: _Remedies(
            UserRegistry,
            dict.fromkeys((*user_events, access.PasswordChanged, access.LoggedOut), user_changed),
            reviews.users,
        ),
        accounts.ACCOUNTS: _Remedies(
            AccountRegistry,
            {
                accounts.AccountDeleted: rules.account_deleted,
                accounts.AccountSaved: rules.account_saved,
                accounts.SubscriptionSaved: rules.subscription_changed,
                accounts.SubscriptionDeleted: rules.subscription_changed,
            },
            reviews.account,
        ),
        models.MODELS: _Remedies(
            ModelConfigs,
            dict.fromkeys((models.ModelConfigured, models.ModelRemoved), rules.model_changed),
            reviews.model,
        ),
        instances.INSTANCES: _Remedies(
            InstanceRegistry,
            {
                instances.SettingsChanged: rules.settings_changed,
                **dict.fromkeys(instance_events, rules.instance_changed),
            },
            reviews.instances,
        ),
        ssh.SSH: _Remedies(
            Setups,
            {
                ssh.KeyDropped: rules.ssh_key_dropped,
                **dict.fromkeys(ssh_settings, rules.ssh_setting_changed),
            },
            reviews.ssh_setup,
        ),
        commands.COMMANDS: _Remedies(
            lambda log: History(
                log, commands.COMMANDS, command_state.CommandState(), command_state.evolve
            ),
            {
                commands.CommandIssued: rules.command_issued,
                commands.CommandAcked: rules.command_acked,
            },
        ),
    }


REVOCATIONS = {
    stream: [kind.type_name for kind in each.rules] for stream, each in _remedies("").items()
}


async def apply(
    log: Log, sealer: Sealer, loss: Loss, remembered: Remembered
) -> tuple[list[str], list[str]]:
    """What was taken away again, and what to review. `log` has no stream closed."""
    password = ""
    if loss.stream is access.ACCESS:
        password = await Passwords(sealer).protect(secrets.token_urlsafe(32))
    if (remedies := _remedies(password).get(loss.stream)) is None:
        return [], []
    by_type = {kind.type_name: rule for kind, rule in remedies.rules.items()}
    end, applied = (await log.head(loss.stream)).seq, []
    async with _following(remedies.states(log)) as states:
        for lost in remembered.wanted:
            later = await _later(log, loss.stream, lost, end)
            rule = partial(by_type[lost.type], lost=lost, later=later)
            applied.append(await _execute(log, states, lost.subject, rule))
        if loss.stream is access.ACCESS:
            applied.append(await _execute(log, states, access.USERS, rules.admins_left))
        review = [each.review for each in applied if each.review]
        if remedies.to_review and isinstance(states, Memory) and not remembered.complete:
            await states.catch_up()
            for subject, state in states.all():
                review += remedies.to_review(state, unquote(subject.rpartition(".")[2]))
    done = [each.done for each in applied if each.events and each.done]
    return list(dict.fromkeys(done)), list(dict.fromkeys(review))


async def _execute(
    log: Log, states: States[Any], subject: str, rule: Callable[[Any], Remedy]
) -> Remedy:
    outcome = await RuleRunner(log).execute(states, subject, lambda state: rule(state).events)
    return rule(outcome.before)


async def _later(log: Log, stream: Stream, lost: LostEvent, end: int) -> list[Event]:
    """By time, since other events may have taken its sequence. `end` leaves out our own."""
    found = []
    async for message in log.between(stream, 0, end, [lost.subject]):
        with suppress(Invalid):
            if message.time > lost.time:
                found.append(stream.read(message).event)
    return found


@asynccontextmanager
async def _following(states: States[Any]) -> AsyncIterator[States[Any]]:
    """Its own fold: the process's may be closed, or hold what the stream has lost since."""
    if not isinstance(states, Memory):
        yield states
        return
    following = asyncio.create_task(states.follow())
    try:
        yield states
    finally:
        following.cancel()
        await asyncio.gather(following, return_exceptions=True)
