"""Which process suffers what, and when. The seed decides all of it."""

import random
import time
from dataclasses import dataclass

TARGETS = {
    "nats": ("nats-0", "nats-1", "nats-2"),
    "api": ("api-0", "api-1"),
    "worker": ("worker-0", "worker-1"),
    "postgres": ("postgres",),
}
CURES = {"kill": "revive", "freeze": "thaw"}

_DECK = [(how, kind) for how in CURES for kind in (*TARGETS, "nats")]
_REST_SECONDS = 5
_NO_MAJORITY = 0.2
"""The chance that a NATS node is struck without waiting for another to come back."""


@dataclass(frozen=True)
class Fault:
    at: float
    seconds: float
    how: str
    kind: str
    target: str

    def __str__(self):
        return f"{self.at:6.1f} s  {self.how} {self.target} for {self.seconds:.1f} s"


def plan(seed, count, pace=1.0):
    """Dealt from a deck, so that any ten in a row from the start hold every kind."""
    chance, faults, deck, now = random.Random(seed), [], [], 0.0
    free_at = {target: 0.0 for targets in TARGETS.values() for target in targets}
    for _ in range(count):
        deck = deck or chance.sample(_DECK, len(_DECK))
        how, kind = deck.pop()
        now += chance.uniform(0.5, 6)
        wait_for = max if kind == "nats" and chance.random() > _NO_MAJORITY else min
        now = max(now, wait_for(free_at[target] for target in TARGETS[kind]))
        target = chance.choice([target for target in TARGETS[kind] if free_at[target] <= now])
        # Some outlast every time-out: an election, a lease, an ack wait, an idle transaction.
        seconds = chance.uniform(12, 20) if chance.random() < 0.2 else chance.uniform(0.5, 6)
        free_at[target] = now + seconds + _REST_SECONDS
        faults.append(Fault(now * pace, seconds * pace, how, kind, target))
    return faults


def inflict(faults, targets, tell):
    """Returns with every fault healed."""
    strikes = [(fault.at, False, fault) for fault in faults]
    cures = [(fault.at + fault.seconds, True, fault) for fault in faults]
    started, open_faults = time.monotonic(), set()
    try:
        for at, healing, fault in sorted(strikes + cures, key=lambda step: step[:2]):
            time.sleep(max(0, started + at - time.monotonic()))
            target = targets[fault.target]
            if healing:
                open_faults.remove(fault)
                getattr(target, CURES[fault.how])()
            else:
                assert not target.ended, f"{fault.target} ended by itself"
                tell(fault)
                open_faults.add(fault)
                getattr(target, fault.how)()
    finally:
        for fault in open_faults:
            getattr(targets[fault.target], CURES[fault.how])()
