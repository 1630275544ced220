"""Makes sure that the sealing key is the one that the log's secrets were sealed with."""

from ..events.access import ACCESS, PASSWORD_PURPOSE, USERS, UserAdded
from ..events.log import Log
from ..events.sealing import CannotUnseal, Sealer
from .errors import CannotRun
from .folder import DataFolder
from .settings import Settings, reveal


async def sealer_for(log: Log, settings: Settings) -> Sealer:
    """A key is generated only for a log that holds nothing sealed."""
    folder = DataFolder(settings.data_dir)
    if settings.secret_key is None and await _first_secret(log):
        raise CannotRun(
            "The log holds sealed secrets, but there is no sealing key: set BOTPLANE_SECRET_KEY "
            f"to the one that it was written with, or put {folder.secrets_file} back"
        )
    sealer = Sealer(reveal(settings.secret_key) or folder.generate_key())
    await require_fit(log, sealer)
    return sealer


async def require_fit(log: Log, sealer: Sealer) -> None:
    try:
        if sealed := await _first_secret(log):
            sealer.unseal(sealed, PASSWORD_PURPOSE)
    except CannotUnseal:
        raise CannotRun(
            "BOTPLANE_SECRET_KEY is not the key that this log's secrets were sealed with"
        ) from None


async def _first_secret(log: Log) -> str | None:
    """The first admin's password, which every start seals before anything else."""
    message = await log.next_on(ACCESS, USERS, after=0)
    event = ACCESS.read(message).event if message else None
    return event.password if isinstance(event, UserAdded) else None
