"""Rules for commands that an operator relies on, and that a bot did not heed."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from ...events.commands import CommandType
from ...projections.commands.state import RecentCommand
from ...projections.fleet.health import Heard
from ...projections.fleet.state import SAME_RUN, BotState
from ...projections.instances.state import Instance
from .incidents import Finding, Firing, Resolved, in_brief

URGENT: tuple[CommandType, ...] = ("STOP", "FLATTEN", "CANCEL_ALL", "SAFE_MODE")

_ORCHESTRATOR_NEEDS = timedelta(seconds=45)
"""After the grace. Kubernetes itself gives a pod 30 s to end."""


@dataclass(frozen=True)
class Commanded:
    """A bot, and its recent commands of one type, oldest first."""

    id: str
    bot: BotState
    heard: Heard | None
    instance: Instance | None
    type: CommandType
    commands: Sequence[RecentCommand]
    started_at: datetime | None
    """When an operator last sent START or RESTART, which calls off a STOP."""


def unheeded(subject: Commanded, since: datetime, grace: timedelta, now: datetime) -> Finding:
    """For a bot with no such incident open. What went wrong up to `since` is no news."""
    undecided = False
    for command in reversed(subject.commands):
        if subject.type == "STOP" and _stop_is_moot(subject, command):
            break
        failure = _failure(subject, command, grace, now)
        if subject.type == "STOP" and subject.instance:
            undecided |= (left_to_it := now < command.stored_at + grace + _ORCHESTRATOR_NEEDS)
            failure = None if left_to_it else failure
        if failure and failure[0] > now:
            undecided = True
        elif failure and failure[0] > since and not _stopped_anyway(subject, command, failure[0]):
            return Firing(subject.id, f"{subject.id} {failure[1]}", failure[0])
        if command.answer == "COMPLETED":
            break
    return None if undecided else Resolved("")


def resolution(subject: Commanded, opened_at: datetime) -> Resolved | None:
    """For a bot with such an incident open."""
    bot, instance, name = subject.bot, subject.instance, subject.id
    if not (bot.known and subject.commands):  # those of an earlier life are not among them
        return Resolved(f"{name} was deleted")
    stays_stopped = subject.type == "STOP" and bot.has_stopped and not bot.schedule
    if stays_stopped or (bot.stopped_at and bot.stopped_at > opened_at):
        return Resolved(f"{name} has stopped")
    stopped_since = instance and (subject.type == "STOP" or instance.requested_at > opened_at)
    if instance and instance.status == "stopped" and stopped_since:
        return Resolved(f"{name} was stopped")
    for command in subject.commands:
        if command.answer == "COMPLETED" and command.answered_at:
            # A completed STOP may be the very one that had no effect.
            is_last = command is subject.commands[-1] and command.type != "STOP"
            if is_last or command.answered_at > opened_at:
                return Resolved(f"{name} has completed {subject.type}")
    if subject.type == "STOP" and subject.started_at and subject.started_at > opened_at:
        return Resolved(f"{name} was told to run again")
    return None


def may_run_on(subject: Commanded, grace: timedelta, now: datetime) -> bool:
    """Whether a process that seemed to obey STOP could yet turn out to be running."""
    answered_at = subject.commands[-1].answered_at if subject.commands else None
    return (
        subject.type == "STOP" and answered_at is not None and now < answered_at + grace + SAME_RUN
    )


def _failure(
    subject: Commanded, command: RecentCommand, grace: timedelta, now: datetime
) -> tuple[datetime, str] | None:
    """When and how it went wrong. The time is yet to come if it may still go right."""
    why = f": {in_brief(command.reason)}" if command.reason else ""
    answered_at = command.answered_at or now
    match command.answer:
        case None:
            return command.expires_at, f"did not take {command.type} before it expired"
        case "FAILED":
            return answered_at, f"failed to carry out {command.type}{why}"
        case "REJECTED_EXPIRED":
            return answered_at, f"got {command.type} only after it had expired{why}"
        case "ACCEPTED":
            due = max(command.expires_at, answered_at + grace)
            return due, f"accepted {command.type}, and has not finished it"
        case "COMPLETED" | "REJECTED_DUPLICATE" if command.type == "STOP":
            return _still_running(subject, answered_at + grace, now)
    return None


def _still_running(subject: Commanded, end: datetime, now: datetime) -> tuple[datetime, str] | None:
    """A supervisor that starts it again within the grace undoes the STOP. A later start is new."""
    bot, heard, reason = subject.bot, subject.heard, "completed STOP, and is still running"
    if now <= end:
        return end + timedelta(microseconds=1), reason
    if bot.has_stopped or bot.crashed or (bot.running_since and bot.running_since > end):
        return None
    if heard and heard.at > end and heard.condition != "stopped":
        return end, reason
    return None if bot.stale else (now + timedelta(seconds=1), reason)


def _stop_is_moot(subject: Commanded, command: RecentCommand) -> bool:
    instance = subject.instance
    if subject.started_at and subject.started_at > command.stored_at:
        return True
    if instance and instance.running:
        return instance.requested_at > command.stored_at
    return instance is not None and instance.status == "stopped"


def _stopped_anyway(subject: Commanded, command: RecentCommand, failed_at: datetime) -> bool:
    """That is no answer to FLATTEN, since positions stay. Nor if a schedule will run it again."""
    bot = subject.bot
    if command.type != "STOP" or command.answer == "COMPLETED":
        return False
    if bot.scheduled_at:
        return bot.suspended_at is not None or bot.scheduled_at > failed_at
    ran_again = bot.stopped_at and bot.running_since and bot.running_since > failed_at
    return bot.has_stopped or bool(ran_again)
