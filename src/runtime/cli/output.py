"""Tables for people and JSON for scripts."""

import json
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...core.errors import printable


def console() -> Console:
    """Nothing is folded to fit a pipe."""
    return Console(width=None if sys.stdout.isatty() else 10_000, highlight=False)


def cell(value: object, style: str = "") -> Text:
    """Bots choose much of what is shown, so it is neither markup nor terminal codes."""
    if isinstance(value, Text):
        return value
    return Text("-", "dim") if value is None else Text(printable(str(value)), style)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in headings:
        table.add_column(heading.upper(), overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row))
    console().print(table)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def ago(time: str | None) -> str:
    if time is None:
        return "never"
    seconds = max(0, int((datetime.now(UTC) - datetime.fromisoformat(time)).total_seconds()))
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= length:
            return f"{seconds // length} {unit} ago"
    return f"{seconds} s ago"
