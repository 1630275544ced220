"""SSH to instances: lasting settings, an audit trail that can be purged, and current state.

State and counters are samples on a stream of their own, so checks flood nothing, and a purge
cannot touch them.
"""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from ..core.log.events import Event, Value, added, own_stream
from ..core.log.inputs import Instant
from ..core.log.ranges import Range, Ranges
from ..core.log.sealing import Sealed

AUDIT_PREFIX = "botplane.ssh.audit."
PURGES = "botplane.ssh.purges"

State = Literal["disconnected", "connecting", "connected", "reconnecting", "failed"]
AuditType = Literal[
    "connection",
    "connection_failed",
    "disconnection",
    "reconnection",
    "key_rotation",
    "fingerprint_mismatch",
    "ip_restricted",
    "health_check",
    "tunnel_status",
]


def setup_subject(instance_id: int) -> str:
    return f"botplane.ssh.setup.{instance_id}"


def status_subject(instance_id: int) -> str:
    return f"botplane.links.status.{instance_id}"


def presence_subject(worker: str) -> str:
    return f"botplane.links.worker.{worker}"


def key_purpose(instance_id: int) -> str:
    return f"an SSH key of instance {instance_id}"


class Key(Value):
    fingerprint: str
    public: str
    private: Sealed


class Target(Value):
    host: str
    port: int = 22
    username: str = "root"
    authorized_keys_path: str = "~/.ssh/authorized_keys"
    pod: str | None = None

    @property
    def identity(self) -> str:
        """What a host key is pinned to."""
        return self.pod or f"{self.host}:{self.port}"


class Actor(Value):
    username: str = "system"
    source_ip: str = ""


class SshEvent(Event):
    instance_id: int
    bot_id: str


class KeyAdded(SshEvent, name="ssh.key_added"):
    """The first key is the current one. A later one is a spare until it is activated."""

    key: Key


class KeyActivated(SshEvent, name="ssh.key_activated"):
    """A spare key was seen to work and is now the current one. The one before is a spare."""

    fingerprint: str


class KeyDropped(SshEvent, name="ssh.key_dropped"):
    """A spare key is off the host, and is used no more."""

    fingerprint: str


class TargetSet(SshEvent, name="ssh.target_set"):
    """An admin said where the instance is reached. Null goes back to its pod, if it has one."""

    target: Target | None


class HostKeyPinned(SshEvent, name="ssh.host_key_pinned"):
    """This is the key of that pod or address from now on. Null accepts the next that is seen."""

    identity: str
    host_key: str | None


class AllowedIpsSet(SshEvent, name="ssh.allowed_ips_set"):
    """Who may test, reconnect and rotate. Empty is everyone."""

    allowed_ips: str


class Audited(SshEvent, name="ssh.audited"):
    """An entry of the audit log."""

    event_type: AuditType
    username: str
    source_ip: str
    details: str
    duration_ms: int


class AuditPurged(Event, name="ssh.audit_purged"):
    """The audit entries up to this sequence are gone, from the log too."""

    through: int
    username: str
    entries: tuple[Range, ...] | None = added("Their sequences, which tell them from a loss")

    @property
    def removes(self) -> Ranges:
        return Ranges([(1, self.through)] if self.entries is None else self.entries)

    @property
    def erases(self) -> tuple[str, int]:
        return AUDIT_PREFIX, self.through


SSH = replace(
    own_stream(
        "ssh",
        "Each instance's SSH keys and settings, and the audit trail",
        [
            KeyAdded,
            KeyActivated,
            KeyDropped,
            TargetSet,
            HostKeyPinned,
            AllowedIpsSet,
            Audited,
            AuditPurged,
        ],
    ),
    removals=PURGES,
    closes_if_damaged=True,
)


class Transition(Value):
    before: State
    after: State
    at: Instant


class TunnelStatus(Value):
    service: str
    local_port: int
    remote_port: int
    created_at: Instant
    last_check: Instant | None
    last_successful_check: Instant | None
    last_error: str
    bytes_transferred: int
    healthy: bool


class LinkStatus(Event, name="link.status"):
    """The whole state of one instance's connection. Writing it is how a worker claims it."""

    owner: str | None = None
    state: State = "disconnected"
    connected_at: Instant | None = None
    last_health_check: Instant | None = None
    successful_checks: int = 0
    failed_checks: int = 0
    reconnections: int = 0
    tunnels: list[TunnelStatus] = Field(default_factory=list)
    transitions: list[Transition] = Field(default_factory=list)


class WorkerPresent(Event, name="link.worker_present"):
    """A worker's claims hold for this long from when NATS stored this."""

    seconds: float


LINKS = replace(
    own_stream(
        "links", "The state of each SSH connection, and who holds it", [LinkStatus, WorkerPresent]
    ),
    samples_per_subject=1,
    internal=True,
)
