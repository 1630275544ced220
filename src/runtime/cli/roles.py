"""`botplane api` and `botplane worker`."""

import typer

app = typer.Typer()
