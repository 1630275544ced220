"""Sets of sequence numbers, held as ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from operator import itemgetter

Range = tuple[int, int]
"""From the first to the last, both included."""


class Ranges:
    """Immutable. Iterating gives the ranges in order, with no two that touch."""

    __slots__ = ("_ranges",)

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._ranges: list[Range] = []
        for first, last in sorted(ranges):
            if first > last:
                continue
            if self._ranges and first <= self._ranges[-1][1] + 1:
                self._ranges[-1] = self._ranges[-1][0], max(last, self._ranges[-1][1])
            else:
                self._ranges.append((first, last))

    @classmethod
    def of(cls, sequences: Iterable[int]) -> "Ranges":
        return cls((seq, seq) for seq in sequences)

    @property
    def count(self) -> int:
        return sum(last - first + 1 for first, last in self)

    @property
    def first(self) -> int:
        return self._ranges[0][0]

    @property
    def last(self) -> int:
        return self._ranges[-1][1]

    def each(self) -> Iterator[int]:
        return (seq for first, last in self for seq in range(first, last + 1))

    def __iter__(self) -> Iterator[Range]:
        return iter(self._ranges)

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranges) and self._ranges == other._ranges

    def __contains__(self, seq: int) -> bool:
        return bool(self._overlapping(seq, seq))

    def __or__(self, other: "Ranges") -> "Ranges":
        return Ranges([*self, *other])

    def __and__(self, other: "Ranges") -> "Ranges":
        return self - (self - other)

    def __sub__(self, other: "Ranges") -> "Ranges":
        left = []
        for first, last in self:
            for cut_first, cut_last in other._overlapping(first, last):
                left.append((first, cut_first - 1))
                first = cut_last + 1
            left.append((first, last))
        return Ranges(left)

    def __str__(self) -> str:
        """Such as `3, 7-9`. Only the first ten are named."""
        named = [str(a) if a == b else f"{a}-{b}" for a, b in self._ranges[:10]]
        return ", ".join(named) + (", …" if len(self._ranges) > len(named) else "")

    def __repr__(self) -> str:
        return f"Ranges({self._ranges})"

    def _overlapping(self, first: int, last: int) -> list[Range]:
        start = bisect_left(self._ranges, first, key=itemgetter(1))
        return self._ranges[start : bisect_right(self._ranges, last, key=itemgetter(0))]
