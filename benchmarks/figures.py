"""Measuring two things in turns, and writing the result as a table row."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

ROUNDS = 5


@dataclass
class Figure:
    work: str
    unit: str
    ours: list[float]
    baseline: list[float]

    def __str__(self) -> str:
        ratios = [ours / base for ours, base in zip(self.ours, self.baseline, strict=True)]
        cells = (
            self.work,
            f"{_number(median(self.ours))} {self.unit}",
            f"{_number(median(self.baseline))} {self.unit}",
            f"{_ratio(median(ratios))} ({_ratio(min(ratios))} to {_ratio(max(ratios))})",
        )
        return f"| {' | '.join(cells)} |"


def _ratio(value: float) -> str:
    return f"{value:.{3 if value < 0.1 else 2 if value < 10 else 1}f}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def in_turns(
    work: str,
    unit: str,
    ours: Callable[[], float],
    base: Callable[[], float],
    *,
    rounds: int = ROUNDS,
    warm_up: bool = True,
) -> Figure:
    """The round that warms up is not counted."""
    pairs = [(ours(), base()) for _ in range(rounds + warm_up)][warm_up:]
    return Figure(work, unit, [pair[0] for pair in pairs], [pair[1] for pair in pairs])
