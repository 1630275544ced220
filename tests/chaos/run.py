"""One run: load, faults, healing, and the verdict."""

import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

from tests.support.waiting import eventually

from . import checks
from .faults import Fault, inflict
from .load import QUEUED, following, writing
from .record import ACKNOWLEDGED, OUTCOMES, Record

KINDS_OF_WRITE = 13
_RECOVERY_SECONDS = 120


@dataclass(frozen=True)
class Result:
    faults: list[Fault]
    record: Record
    facts: list[tuple]
    problems: list[str]
    model_calls: int
    recovery_seconds: float
    """From the last cure until every kind of write had been acknowledged again."""


def run(rig, faults, seed, tell=lambda fault: None):
    record, facts, undone = Record(), [], []

    def all_is_done():
        facts[:] = checks.logged_facts(rig)
        undone[:] = ["the checks could not be completed"]
        undone[:] = checks.left_undone(rig, record, facts)
        return not undone

    with following(rig, record):
        with writing(rig, record, seed):
            _wait_for_every_kind(record, since=0)
            inflict(faults, rig.targets, tell)
            _wait_for_every_kind(record, since=(healed := time.monotonic()))
            recovery = time.monotonic() - healed
        rig.wait_until_whole()
        with suppress(AssertionError):
            eventually(all_is_done, _RECOVERY_SECONDS)
    problems = [
        *checks.broken_in_log(record, facts),
        *undone,
        *checks.unclean_projections(rig),
        *checks.crashes(rig),
    ]
    return Result(faults, record, facts, problems, len(rig.providers.calls), recovery)


def _wait_for_every_kind(record, since):
    def all_work():
        kinds = {w.kind for w in record.writes if w.outcome == ACKNOWLEDGED and w.sent > since}
        assert len(kinds) == KINDS_OF_WRITE, f"only these writes work: {kinds}"
        return True

    eventually(all_work, _RECOVERY_SECONDS)


def report(result):
    writes, facts = result.record.writes, Counter(fact[0] for fact in result.facts)
    faults = Counter((fault.kind, fault.how) for fault in result.faults)
    yield f"{'':16}{'killed':>14}{'frozen':>14}"
    for kind in sorted({kind for kind, _ in faults}):
        yield f"{kind:16}{faults[kind, 'kill']:14}{faults[kind, 'freeze']:14}"

    yield f"\n{'':16}{''.join(f'{title:>14}' for title in (*OUTCOMES, 'longest gap'))}"
    kinds = sorted({write.kind for write in writes})
    groups = {kind: [write for write in writes if write.kind == kind] for kind in kinds}
    for kind, group in (groups | {"all": writes}).items():
        counts = Counter(write.outcome for write in group)
        times = sorted(write.answered for write in group if write.outcome == ACKNOWLEDGED)
        gap = max((later - earlier for earlier, later in pairwise(times)), default=0)
        yield f"{kind:16}{''.join(f'{counts[outcome]:14}' for outcome in OUTCOMES)}{gap:12.1f} s"

    seconds = max(write.answered for write in writes) - min(write.sent for write in writes)
    yield f"\n{len(result.faults)} faults in {seconds:.0f} s"
    yield f"{facts['signal']} signals, {facts['decision']} decisions"
    yield f"{result.model_calls} calls to the stand-in provider"
    yield f"{result.record.connections} connections of the follower"
    yield f"{sum(QUEUED in write.answer for write in writes)} deletions answered as still queued"
    yield f"{result.recovery_seconds:.1f} s from the last cure until every kind of write worked"
    yield from (f"BROKEN {problem}" for problem in result.problems)
    yield f"{len(result.problems)} problems" if result.problems else "Every promise held"
