"""Makes sure that the sealing key is the one that the log's secrets were sealed with."""

from contextlib import suppress

from pydantic import BaseModel

from ..core.log.connection import Connection
from ..core.log.log import Log
from ..core.log.sealing import CannotUnseal, Sealer
from ..events.access import ACCESS, PASSWORD_PURPOSE, USERS, UserAdded
from .errors import CannotRun
from .folder import DataFolder
from .settings import Settings, reveal

VARIABLE = Settings.variable("secret_key")


class WrongKey(CannotRun):
    def __init__(self) -> None:
        super().__init__(f"{VARIABLE} is not the key that this log's secrets were sealed with")


class SealedSample(BaseModel):
    """A sealed value from the log, which only the log's key opens."""

    sealed: str
    purpose: str

    def opens_with(self, sealer: Sealer) -> bool:
        try:
            sealer.unseal(self.sealed, self.purpose)
        except CannotUnseal:
            return False
        return True


async def sealed_sample(connection: Connection) -> SealedSample | None:
    """The first admin's password hash, which every start seals before anything else."""
    message = await connection.message(ACCESS.name, seq=1, next_by_subj=USERS)
    if message and isinstance(first := ACCESS.read(message).event, UserAdded):
        return SealedSample(sealed=first.password, purpose=PASSWORD_PURPOSE)
    return None


async def require_key_of_log(log: Log, sealer: Sealer) -> None:
    if (sample := await sealed_sample(log.connection)) and not sample.opens_with(sealer):
        raise WrongKey


def require_key_of_backup(sample: SealedSample | None, settings: Settings) -> None:
    """Refuse unless the key that botplane would start with is the one that sealed the log."""
    if sample is None:
        return
    folder = DataFolder.of(settings)
    how = (
        f"set {VARIABLE} to the key of the botplane that was backed up, "
        f"or copy its secrets.json into {folder.path}"
    )
    if not (key := reveal(settings.secret_key) or folder.secrets().get(VARIABLE)):
        raise CannotRun(f"There is no sealing key: {how}")
    with suppress(ValueError):  # what is in the file is no key at all
        if sample.opens_with(Sealer(key)):
            return
    where = VARIABLE if settings.secret_key else folder.secrets_file
    raise CannotRun(f"The sealing key in {where} is not this backup's: {how}")
