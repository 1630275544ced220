"""The backup file: a signature, frames, and the SHA-256 of both.

A frame is a number, a length and that many bytes. The first is the manifest, as JSON. Each of the
others is a piece of the snapshot of the manifest's stream of that number.
"""

import hashlib
import os
import struct
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from pydantic import BaseModel, ValidationError

from ...core.log.connection import Json
from ...core.log.snapshots import Durable
from ..errors import CannotRun
from ..keys import SealedSample

_FAMILY = b"botplane backup "
_SIGNATURE = _FAMILY + b"1\n"
_FRAME = struct.Struct(">HI")
_MANIFEST = 0xFFFF
_DIGEST_BYTES = 32
_BLOCK_BYTES = 2**20


class SavedStream(BaseModel):
    config: Json
    state: Json
    durables: list[Durable]

    @property
    def name(self) -> str:
        return str(self.config["name"])


class Manifest(BaseModel):
    taken_at: datetime
    nats_version: tuple[int, int]
    witness: SealedSample | None  # the name is part of the format
    streams: list[SavedStream]

    @property
    def messages(self) -> int:
        return sum(stream.state["messages"] for stream in self.streams)


class Writer:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._digest = hashlib.sha256()

    def begin(self, manifest: Manifest) -> None:
        self._put(_SIGNATURE)
        self.add(_MANIFEST, manifest.model_dump_json().encode())

    def add(self, number: int, chunk: bytes) -> None:
        self._put(_FRAME.pack(number, len(chunk)) + chunk)

    def end(self) -> None:
        self._file.write(self._digest.digest())
        self._file.flush()
        os.fsync(self._file.fileno())

    def _put(self, data: bytes) -> None:
        self._digest.update(data)
        self._file.write(data)


@contextmanager
def writing(path: Path, *, replace: bool) -> Iterator[Writer]:
    """The file appears whole or not at all, readable by its owner alone."""
    try:
        _check_free(path, replace)
        descriptor, name = tempfile.mkstemp(".partial", f".{path.name[:100]}.", path.parent)
        draft = Path(name)
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield (writer := Writer(file))
                writer.end()
            _check_free(path, replace)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise CannotRun(f"Cannot write {path}: {error.strerror}") from None
    with suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _check_free(path: Path, replace: bool) -> None:
    if path.exists() and not path.is_file():
        raise CannotRun(f"{path} is not a file: give the name of the file to write")
    if os.path.lexists(path) and not replace:
        raise CannotRun(f"{path} already exists: choose another name, or add --force")


class Archive:
    """A file that has been read to its end, and found whole."""

    def __init__(self, path: Path, file: BinaryIO, checked: Callable[[int, int], None]) -> None:
        self._path = path
        self._file = file.fileno()
        self._end = os.fstat(self._file).st_size - _DIGEST_BYTES
        self._check(checked)
        try:
            self.manifest = Manifest.model_validate_json(b"".join(self.chunks(_MANIFEST)))
        except ValidationError:
            raise CannotRun(f"{path} is damaged: its list of streams cannot be read") from None
        self.sizes: Counter[int] = Counter()
        for number, _, length in self._frames():
            self.sizes[number] += length

    def chunks(self, number: int) -> Iterator[bytes]:
        for owner, offset, length in self._frames():
            if owner == number:
                yield self._read(offset, length)

    def _frames(self) -> Iterator[tuple[int, int, int]]:
        offset = len(_SIGNATURE)
        while offset < self._end:
            number, length = _FRAME.unpack(self._read(offset, _FRAME.size))
            yield number, offset + _FRAME.size, length
            offset += _FRAME.size + length

    def _check(self, checked: Callable[[int, int], None]) -> None:
        signature = self._read(0, len(_SIGNATURE))
        if not signature.startswith(_FAMILY):
            raise CannotRun(f"{self._path} is not a botplane backup")
        digest = hashlib.sha256()
        for offset in range(0, self._end, _BLOCK_BYTES):
            digest.update(block := self._read(offset, min(_BLOCK_BYTES, self._end - offset)))
            checked(offset + len(block), self._end)
        if self._end < 0 or digest.digest() != self._read(self._end, _DIGEST_BYTES):
            raise CannotRun(f"{self._path} is damaged or cut short: its checksum does not match")
        if signature != _SIGNATURE:
            raise CannotRun(f"{self._path} was made by a newer release: upgrade botplane")

    def _read(self, offset: int, length: int) -> bytes:
        try:
            return os.pread(self._file, length, offset)
        except OSError as error:
            raise CannotRun(f"Cannot read {self._path}: {error.strerror}") from None


@contextmanager
def reading(path: Path, checked: Callable[[int, int], None]) -> Iterator[Archive]:
    """`checked` is told how many bytes have been, and of how many."""
    try:
        if path.exists() and not path.is_file():
            raise CannotRun(f"{path} is not a file")
        file = path.open("rb")
    except OSError as error:
        raise CannotRun(f"Cannot read {path}: {error.strerror}") from None
    with file:
        yield Archive(path, file, checked)
