"""What rules need to know about one instance's SSH."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ...events.ssh import Key, Target
from ..instances.state import Instance


@dataclass(frozen=True)
class Setup:
    key: Key | None = None
    spares: tuple[Key, ...] = ()
    """Keys that may be on the host, from a rotation that is under way or was cut short."""
    target: Target | None = None
    pins: Mapping[str, str | None] = field(default_factory=dict)
    allowed_ips: str = ""

    @property
    def keys(self) -> tuple[Key, ...]:
        return (self.key, *self.spares) if self.key else ()

    def pinned(self, target: Target) -> str | None:
        return self.pins.get(target.identity)

    def target_of(self, instance: Instance, pod_port: int) -> Target | None:
        """Where to be connected now."""
        if not (instance.running and self.key):
            return None
        if self.target or instance.pod is None:
            return self.target
        return Target(host=instance.pod.address, port=pod_port, pod=instance.pod.id)
