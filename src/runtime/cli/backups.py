"""`botplane backup` and `botplane restore`."""

import typer

app = typer.Typer()
