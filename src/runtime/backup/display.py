"""Progress on standard error: bars for a terminal, and a line for each step for anything else."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn, FileSizeColumn, Progress, TextColumn, TimeElapsedColumn


class Step:
    def __init__(self, bars: Progress, name: str, total: int | None) -> None:
        self._bars = bars
        self._name = name
        self._task = bars.add_task(name, total=total)
        self._bytes = 0

    def advance(self, size: int) -> None:
        self.reach(self._bytes + size)

    def reach(self, size: int, total: int | None = None) -> None:
        self._bytes = size
        self._bars.update(self._task, completed=size, total=total)

    def finish(self, note: str = "") -> None:
        self._bars.remove_task(self._task)
        self._bars.refresh()
        details = filter(None, (note, self._bytes and decimal(self._bytes)))
        self._bars.console.out(f"{self._name}: {', '.join(map(str, details))}")


class Display:
    def __init__(self, bars: Progress) -> None:
        self._bars = bars

    def step(self, name: str, total: int | None = None) -> Step:
        return Step(self._bars, name.removeprefix("BOTPLANE_").lower(), total)


@contextmanager
def showing() -> Iterator[Display]:
    screen = Console(stderr=True, highlight=False)
    columns = (TextColumn("{task.description}"), BarColumn(), FileSizeColumn(), TimeElapsedColumn())
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bars:
        yield Display(bars)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
