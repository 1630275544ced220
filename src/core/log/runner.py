"""Runs a rule on known state and appends its events, until the log agrees."""

import asyncio
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

from ..errors import LogUnavailable, Unavailable, WriteConflict
from ..waiting import each_of
from .events import Event, Stream
from .log import MAX_APPEND, Log

S = TypeVar("S")
S_co = TypeVar("S_co", covariant=True)

ATTEMPTS = 20

_ATTEMPTS_TOGETHER = 3
_SUBJECTS_TOGETHER = MAX_APPEND // 8
_AT_ONCE = 64


class States(Protocol[S_co]):
    """Where a rule's state comes from."""

    stream: Stream

    async def load(self, subject: str) -> tuple[S_co, int]:
        """The subject's present state, and the sequence of its latest event."""
        ...


class FoldedStates(States[S_co], Protocol):
    """States that are all in memory."""

    async def catch_up(self) -> None: ...

    def known(self, subject: str) -> tuple[S_co, int]: ...


@dataclass(frozen=True)
class Outcome(Generic[S]):
    before: S
    events: Sequence[Event]
    seq: int
    """Where the subject now stands in the log."""


@dataclass
class _Queue:
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    outages: int = 0
    reason: str = ""


class RuleRunner:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._queues: WeakValueDictionary[str, _Queue] = WeakValueDictionary()

    async def execute(
        self, states: States[S], subject: str, decide: Callable[[S], Sequence[Event]]
    ) -> Outcome[S]:
        """`decide` must be pure: it runs again whenever another writer gets in first."""
        # The log settles races. Taking turns only spares this process from losing to itself.
        queue = self._queues.setdefault(subject, _Queue())
        outages = queue.outages
        async with queue.turn:
            if queue.outages > outages:
                raise LogUnavailable(queue.reason)  # or each would wait its own time-out
            try:
                return await self._settle(states, subject, decide)
            except LogUnavailable as outage:
                queue.outages, queue.reason = outages + 1, outage.reason
                raise

    async def execute_each(
        self, states: FoldedStates[S], rules: Mapping[str, Callable[[S], Sequence[Event]]]
    ) -> None:
        """`execute` on many subjects, for rules that give a few events at most.

        They are appended in batches, which NATS syncs once, so this is several times as fast.
        """
        subjects = list(rules)
        await states.catch_up()
        for start in range(0, len(subjects), _SUBJECTS_TOGETHER):
            some = {each: rules[each] for each in subjects[start : start + _SUBJECTS_TOGETHER]}
            await self._settle_together(states, some)

    async def _settle_together(
        self, states: FoldedStates[S], rules: Mapping[str, Callable[[S], Sequence[Event]]]
    ) -> None:
        for _ in range(_ATTEMPTS_TOGETHER):
            decided = {}
            for subject, decide in rules.items():
                state, seq = states.known(subject)
                if events := decide(state):
                    decided[subject] = events, seq
            try:
                if decided:
                    await self._log.append_each(decided)
            except WriteConflict:
                await states.catch_up()
            else:
                return
        await each_of(rules, lambda each: self.execute(states, each, rules[each]), at_once=_AT_ONCE)

    async def _settle(
        self, states: States[S], subject: str, decide: Callable[[S], Sequence[Event]]
    ) -> Outcome[S]:
        for attempt in range(ATTEMPTS):
            state, seq = await states.load(subject)
            try:
                if events := decide(state):
                    seq = await self._log.append(subject, events, expect=seq)
            except WriteConflict:
                await asyncio.sleep(random.uniform(0, 0.005 * attempt))
            else:
                return Outcome(state, events, seq)
        raise Unavailable("Too many others are changing this at once")
