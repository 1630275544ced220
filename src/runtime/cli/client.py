"""The small client's commands, which read their own arguments."""

from typing import Any

import typer
from typer.core import TyperCommand

app = typer.Typer()


class _Unparsed(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.args = args
        return args


@app.command("run", cls=_Unparsed, help="Run any program as a bot.")
@app.command("connect", cls=_Unparsed, help="Speak for a bot that has an API, such as freqtrade.")
def _hand_over(context: typer.Context) -> None:
    from ...client import cli

    cli.main([str(context.info_name), *context.args])
