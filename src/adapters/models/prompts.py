"""What a model is told: instructions from a file, and the signal as data beside them."""

import os
import stat
from functools import cache
from pathlib import Path

from ...core.errors import Failed
from ...events.signals.values import Enrichment, Signal

MAX_BYTES = 64 * 1024


class Prompts:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def read(self, prompt_path: str | None) -> str:
        """The file of that name in the folder, as it is now. None names the packaged prompt."""
        if prompt_path is None:
            return _packaged()
        if self._folder is None:
            raise _bad("cannot be used, because BOTPLANE_PROMPT_DIR is not set")
        try:
            text = _contents(_inside(self._folder, prompt_path)).decode("utf-8-sig")
        except UnicodeDecodeError:
            raise _bad("is not UTF-8 text") from None
        except PermissionError:
            raise _bad("is not readable") from None
        except (OSError, ValueError, RuntimeError):  # the last is a loop of links
            raise _bad("is not in the prompt folder") from None
        if "\0" in text:
            raise _bad("holds a NUL character")
        if not text.strip():
            raise _bad("is empty")
        return text


def as_data(signal: Signal, enrichment: Enrichment) -> str:
    """The user message. Angle brackets are escaped so that no sender's text can pass for a tag."""
    data = f'{{"signal":{signal.model_dump_json()},"market":{enrichment.model_dump_json()}}}'
    return data.replace("<", "\\u003c").replace(">", "\\u003e")


@cache
def _packaged() -> str:
    return Path(__file__).with_name("judge.md").read_text("utf-8")


def _inside(folder: Path, name: str) -> Path:
    folder = folder.resolve()
    path = (folder / name).resolve()
    if Path(name).is_absolute() or not path.is_relative_to(folder):
        raise _bad("must be named by a relative path that stays in the prompt folder")
    return path


def _contents(path: Path) -> bytes:
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)  # a pipe would block
    try:
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise _bad("is not a regular file")
        with os.fdopen(descriptor, "rb", closefd=False) as file:
            raw = file.read(MAX_BYTES + 1)
    finally:
        os.close(descriptor)
    if len(raw) > MAX_BYTES:
        raise _bad(f"is larger than {MAX_BYTES // 1024} KiB")
    return raw


def _bad(fault: str) -> Failed:
    return Failed("BAD_PROMPT", f"The prompt file {fault}", permanent=True)
