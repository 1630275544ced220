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
            f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
        )
        return f"| {' | '.join(cells)} |"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def in_turns(work: str, unit: str, ours: Callable[[], float], base: Callable[[], float]) -> Figure:
    """After one round each that warms up and is not counted."""
    rounds = [(ours(), base()) for _ in range(ROUNDS + 1)][1:]
    return Figure(work, unit, [pair[0] for pair in rounds], [pair[1] for pair in rounds])
