"""`botplane user`."""

import sys
from typing import Annotated

import typer

from ..errors import CannotRun
from .options import AsJson, DataDir

app = typer.Typer(help="Add a user, reset a password, or list the users.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="The user's name.")]


@app.command()
def add(
    username: Name,
    role: Annotated[str, typer.Option(help="admin or user.")] = "user",
    data_dir: DataDir = None,
) -> None:
    """Add a user. The password is asked for, or read from standard input."""
    from .server import connect

    with connect(data_dir) as server:
        user = server.send("/api/v1/users", username=username, password=_password(), role=role)
    print(f"Added {user['username']} as {user['role']}, with the id {user['id']}")


@app.command()
def reset_password(username: Name, data_dir: DataDir = None) -> None:
    """Give a user a new password, and end their sessions. No old password is needed."""
    from .server import connect

    with connect(data_dir) as server:
        ids = {user["username"].casefold(): user["id"] for user in server.get("/api/v1/users")}
        if username.casefold() not in ids:
            raise CannotRun(f"No user is named {username!r}")
        server.send(
            f"/api/v1/users/{ids[username.casefold()]}/reset-password", password=_password()
        )
    print(f"Reset the password of {username}")


@app.command("list")
def list_users(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """List the users."""
    from . import output
    from .server import connect

    with connect(data_dir) as server:
        users = server.get("/api/v1/users")
    if as_json:
        output.print_json(users)
    else:
        output.print_table(("id", "username", "role"), (list(user.values()) for user in users))


def _password() -> str:
    """Never an argument, which other users could see and the shell would remember."""
    if sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True))
    return sys.stdin.readline().rstrip("\r\n")
