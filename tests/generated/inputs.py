"""Where generated input comes from, and how much of it there is."""

import copy
import os

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

DEPTH = int(os.environ.get("GENERATED_DEPTH", "1"))
"""Multiplies the number of cases."""


def draw(strategy, count):
    """Drawn first and sent afterwards: a server remembers, so a failure could not be shrunk."""
    drawn = []

    @settings(max_examples=count * DEPTH, phases=[Phase.generate])
    @given(strategy)
    def collect(value):
        drawn.append(value)

    collect()
    return drawn


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


AWKWARD = [
    *(None, True, False, [], {}, [[]], [None], {"": None}, {"\0": 1}),
    *(nested(depth) for depth in (58, 60, 63, 64)),
    *(0, -1, 2**31, 2**63 - 1, 2**63, -(2**63) - 1, 10**400, 10**4299),
    *(-0.0, 0.5, 5e-324, 2e10, 1e15, 1.7e308, float("inf"), float("nan")),
    *("", " ", "\0", "\n", "\r\n", "\x7f", "\x85", "\u2028", "\ufeff", "\uffff", "\ud800"),
    *(".", "..", "*", ">", "a.b", "a b", "/", "\\", "%", "%00", "%ff", "_", "'", '"', "{}", ","),
    *("nan", "inf", "1e999", "-0", "1_0", "0x10", "\N{SUPERSCRIPT TWO}", "\u0663", "9" * 4301),
    *("\u0130", "\xdf", "\ufdfa" * 40, *("\U0001f916" * n for n in (40, 64, 128, 256)), "x" * 4096),
    *("0001-01-01T00:00:00+14:00", "1970-01-01T00:00:00Z", "2016-12-31T23:59:60Z", "2026-02-30"),
    *("2603-01-01T00:00:00Z", "9998-12-31T23:59:59.999999Z", "9999-12-31T23:59:59-23:59"),
]
"""Values at the edges of what JSON, Postgres, NATS subjects, times and Unicode can hold."""

any_json = st.recursive(
    st.sampled_from(AWKWARD) | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


def places(value, trail=()):
    """The way to everything inside a JSON value."""
    if isinstance(value, dict | list):
        for step in value if isinstance(value, dict) else range(len(value)):
            yield (*trail, step)
            yield from places(value[step], (*trail, step))


def replaced(value, place, new):
    if not place:
        return new
    changed = copy.copy(value)
    changed[place[0]] = replaced(value[place[0]] if place[1:] else None, place[1:], new)
    return changed
