"""Hides secrets in a stream of bytes, wherever it happens to be split."""

import re
from collections.abc import Iterable

_STARS = "****"
_SHOWN = 4


class Masker:
    def __init__(self, secrets: Iterable[str]) -> None:
        longest_first = sorted({secret.strip() for secret in secrets} - {""}, key=len, reverse=True)
        self._masks = {_encode(secret): _encode(_mask(secret)) for secret in longest_first}
        self._pattern = re.compile(b"|".join(map(re.escape, self._masks)))
        self._held = b""

    def feed(self, data: bytes) -> bytes:
        """Holds back an ending that could be the beginning of a secret."""
        if not self._masks:
            return data
        data = self._held + data
        parts, done = [], 0
        doubtful = self._doubtful_from(data, 0)
        for match in self._pattern.finditer(data):
            if match.start() >= doubtful:
                break
            parts += [data[done : match.start()], self._masks[match[0]]]
            done = match.end()
            if done > doubtful:
                doubtful = self._doubtful_from(data, done)
        self._held = data[doubtful:]
        return b"".join([*parts, data[done:doubtful]])

    def finish(self) -> bytes:
        """A process that is killed as it writes may leave most of a secret."""
        held, self._held = self._held, b""
        if held in self._masks:
            return self._masks[held]
        return _encode(_STARS) if len(held) > _SHOWN else held

    def _doubtful_from(self, data: bytes, start: int) -> int:
        earliest = len(data)
        for secret in self._masks:
            at = max(start, len(data) - len(secret) + 1)
            while (at := data.find(secret[:1], at, earliest)) >= 0:
                if secret.startswith(data[at:]):
                    earliest = at
                at += 1
        return earliest


def _mask(secret: str) -> str:
    return _STARS + secret[-_SHOWN:] if len(secret) > _SHOWN else _STARS


def _encode(text: str) -> bytes:
    return text.encode(errors="replace")
