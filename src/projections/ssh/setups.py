"""Each instance's keys, target, pinned host key and allowed addresses."""

from dataclasses import replace

from ...core.log.events import Event, Recorded
from ...core.projecting.memory import Memory
from ...events import ssh
from ...events.ssh import setup_subject
from .state import Setup


class Setups(Memory[Setup]):
    stream = ssh.SSH
    initial = Setup()
    purged_through = 0

    def evolve(self, state: Setup, recorded: Recorded[Event]) -> Setup:
        match event := recorded.event:
            case ssh.KeyAdded() if state.key is None:
                return replace(state, key=event.key)
            case ssh.KeyAdded():
                return replace(state, spares=(*state.spares, event.key))
            case ssh.KeyActivated():
                key, *rest = sorted(state.keys, key=lambda k: k.fingerprint != event.fingerprint)
                return replace(state, key=key, spares=tuple(rest))
            case ssh.KeyDropped():
                kept = (key for key in state.spares if key.fingerprint != event.fingerprint)
                return replace(state, spares=tuple(kept))
            case ssh.TargetSet():
                return replace(state, target=event.target)
            case ssh.HostKeyPinned():
                # Every address keeps its pin. A pod, whose id has no port, replaces the one before.
                addresses = {name: key for name, key in state.pins.items() if ":" in name}
                pins = state.pins if ":" in event.identity else addresses
                return replace(state, pins={**pins, event.identity: event.host_key})
            case ssh.AllowedIpsSet():
                return replace(state, allowed_ips=event.allowed_ips)
            case ssh.AuditPurged():
                self.purged_through = max(self.purged_through, event.through)
        return state

    def clear(self) -> None:
        super().clear()
        self.purged_through = 0

    def latest(self, instance_id: int) -> Setup:
        return self.known(setup_subject(instance_id))[0]

    async def of(self, instance_id: int) -> Setup:
        return (await self.load(setup_subject(instance_id)))[0]
