"""What STOP, START and RESTART ask of an instance, and how botplane answers them for its bot."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from ...core.log.events import Event
from ...events.commands import AckStatus, CommandAcked
from ...events.instances import RestartRequested, RunRequest, StartRequested, StopRequested
from ...projections.commands.state import RecentCommand
from ...projections.instances.state import Instance, Instances

CLAIM = "botplane"
MAX_REQUESTS = 200
"""In one append. NATS takes 1,000."""

_ONCE_RUNNING = {
    "START": "The orchestrator has started the instance",
    "RESTART": "The orchestrator has restarted the instance",
    "STOP": "The orchestrator has ended the process. A later request started another",
}


def requests(
    state: Instances,
    commands: Mapping[int, Sequence[RecentCommand]],
    grace: timedelta,
    now: datetime,
) -> list[Event]:
    """For each instance, what the oldest command that is still to take effect asks for."""
    found: list[Event] = []
    for instance in state.by_id.values():
        due = (each for each in commands.get(instance.id, ()) if _is_due(instance, each, now))
        if not instance.deleting and (command := next(due, None)):
            found.append(_request(instance, command, grace))
    return found[:MAX_REQUESTS]


def _is_due(instance: Instance, command: RecentCommand, now: datetime) -> bool:
    """A late stop is still wanted. A late start is not, unless the bot took it in time."""
    if command.stored_at <= instance.asked_at:
        return False
    in_time = now < command.expires_at
    if command.type == "START":
        return not instance.running and (in_time or command.answer in ("ACCEPTED", "COMPLETED"))
    return in_time or command.type == "STOP"


def _request(instance: Instance, command: RecentCommand, grace: timedelta) -> RunRequest:
    fields = instance.about | {"command_id": command.id, "commanded_at": command.stored_at}
    if command.type == "START":
        return StartRequested(**fields)
    until = instance.grace_until or (command.stored_at + grace if instance.running else None)
    kind = StopRequested if command.type == "STOP" else RestartRequested
    return kind(**fields, grace_until=until)


def claim(instance: Instance, command: RecentCommand, now: datetime) -> list[Event]:
    """Before a process is started, so that it is not handed what was asked before it."""
    if command.answer is None and _is_open(command, now) and command.stored_at <= instance.asked_at:
        return _ack(instance, command, "ACCEPTED", "The orchestrator is carrying this out")
    return []


def conclude(instance: Instance, command: RecentCommand, now: datetime) -> list[Event]:
    """What the orchestrator has done is COMPLETED, even if the bot has said that it failed."""
    is_open = _is_open(command, now) and command.stored_at <= instance.asked_at
    if command.answer == "COMPLETED" or not (is_open or command.id in instance.commands):
        return []
    is_stop, taken_on = command.type == "STOP", instance.accepted == instance.generation
    match instance.status:
        case "running":
            return _ack(instance, command, "COMPLETED", _ONCE_RUNNING[command.type])
        case "stopped" if is_stop and taken_on:
            return _ack(instance, command, "COMPLETED", "The orchestrator has stopped the instance")
        case "stopped" if not is_stop and is_open:
            return _ack(instance, command, "FAILED", "A later request has stopped the instance")
        case "error" if instance.running and is_stop and taken_on and not instance.grace_until:
            return _ack(instance, command, "COMPLETED", _ONCE_RUNNING["STOP"])
        case "error" if instance.running and not is_stop and is_open:
            return _ack(instance, command, "FAILED", instance.cause)
    return []


def _is_open(command: RecentCommand, now: datetime) -> bool:
    return command.answer == "ACCEPTED" or (command.answer is None and now < command.expires_at)


def _ack(
    instance: Instance, command: RecentCommand, status: AckStatus, reason: str | None
) -> list[Event]:
    ack = CommandAcked(
        command_id=command.id, bot_id=instance.name, status=status, reason=reason, claim=CLAIM
    )
    return [ack]
