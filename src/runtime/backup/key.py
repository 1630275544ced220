"""Telling whether a sealing key is a backup's, when neither the file nor its maker has the key."""

from base64 import b64decode

from ...events import snapshots
from ...events.access import ACCESS, PASSWORD_PURPOSE, UserAdded
from ...events.connection import Connection
from ...events.sealing import CannotUnseal, Sealer
from ..errors import CannotRun
from ..folder import DataFolder
from ..settings import Settings, reveal
from .archive import Witness

VARIABLE = Settings.variable("secret_key")


async def witness(connection: Connection) -> Witness | None:
    """The first user's sealed password hash, which every log has from its first start."""
    users = await snapshots.info(connection, ACCESS.name)
    if not (users and users["state"]["messages"]):
        return None
    first = await connection.api(f"STREAM.MSG.GET.{ACCESS.name}", seq=users["state"]["first_seq"])
    event = ACCESS.decode(first["message"]["subject"], b64decode(first["message"]["data"]))
    if not isinstance(event, UserAdded):
        return None
    return Witness(sealed=event.password, purpose=PASSWORD_PURPOSE)


def check(witness: Witness | None, settings: Settings) -> None:
    """Refuse unless the key that botplane would start with is the one that sealed the log."""
    if witness is None:
        return
    folder = DataFolder.of(settings)
    how = (
        f"set {VARIABLE} to the key of the botplane that was backed up, "
        f"or copy its secrets.json into {folder.path}"
    )
    if not (key := reveal(settings.secret_key) or folder.secrets().get(VARIABLE)):
        raise CannotRun(f"There is no sealing key: {how}")
    try:
        Sealer(key).unseal(witness.sealed, witness.purpose)
    except (CannotUnseal, ValueError):
        where = VARIABLE if settings.secret_key else folder.secrets_file
        raise CannotRun(f"The sealing key in {where} is not this backup's: {how}") from None
