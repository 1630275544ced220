"""What `botplane up` prints once it is running."""

import shlex
import shutil
import sys
from pathlib import Path

from . import ports
from .folder import DataFolder, Listening
from .settings import Settings, reveal


def banner(listening: Listening, folder: DataFolder, settings: Settings, *, ready: bool) -> str:
    title = "botplane is up" + (" as a demo" if settings.demo else "")
    nats = f"nats://{listening.nats_address}, user bot" if listening.nats_address else "your own"
    rows = [
        ("Dashboard", f"{listening.url}/"),
        ("Sign in", _sign_in(listening, settings)),
        ("", f"`{_credentials_command(folder)}` shows the password and the tokens"),
        ("HTTP", f"{listening.url}, with ADMIN_TOKEN as X-Admin-Token"),
    ]
    if settings.status_listen:
        rows.append(("Status", f"http://{ports.address_of(*settings.status_listen)}"))
    rows += [("NATS", nats), ("Data", str(folder.path))]
    lines = [title + ("" if ready else ", and takes heartbeats while its tables catch up")]
    lines += [f"  {label:<11}{text}" for label, text in rows]
    if listening.url.partition("//")[2].rpartition(":")[0].strip("[]") != settings.host:
        lines.append(f"  HTTP and NATS listen on every interface ({settings.host}), without TLS")
    if settings.demo:
        lines.append("  Its bots, market and jobs are simulated, and one bot is about to go quiet.")
        lines.append(f"  For a real fleet, run `{_program()} up`, which has a folder of its own.")
    return "\n".join(lines)


def _sign_in(listening: Listening, settings: Settings) -> str:
    """A password is shown only if it was made for a demo, and never to a file or a pipe."""
    generated = Settings.variable("admin_password") not in listening.set_by_operator
    if settings.demo and generated and sys.stdout.isatty():
        return f"as admin, with the password {reveal(settings.admin_password)}"
    return "as the user admin"


def _credentials_command(folder: DataFolder) -> str:
    real, demo = DataFolder.usual(), DataFolder.usual(demo=True)
    found = folder.path == real.path or (folder.path == demo.path and not real.listening())
    flag = "" if found else f" --data-dir {shlex.quote(str(folder.path))}"
    return f"{_program()} credentials{flag}"


def _program() -> str:
    return (
        "botplane" if shutil.which("botplane") else str(Path(sys.executable).with_name("botplane"))
    )
