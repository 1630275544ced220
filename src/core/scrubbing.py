"""Keeps secrets out of text that others wrote. They echo a secret whole, in part and masked."""

import re
from collections.abc import Iterable, Iterator

HIDDEN = "[key]"
MAX_LINE = 500

_RUN, _END = 12, 8
"""So many characters in a row give a secret away: from anywhere in it, and from one of its ends."""
_SHORT = 6
"""A shorter one, such as a local server's key "none", may be a part of any word."""

_WORD = re.compile(r"[\w*•….-]+")
_MASK = re.compile(r"[*•…]+|\.{2,}")
_UNPRINTABLE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff]+")

Secrets = str | Iterable[str]


def scrub(text: str, key: Secrets, *, mark: str = HIDDEN, public: str = "") -> str:
    """`key` is one secret or several. `public` is no secret, though one may contain it."""
    secrets = ({key} if isinstance(key, str) else set(key)) - {""}
    spans = [word.span() for word in _WORD.finditer(text) if _is_masked(word[0], secrets)]
    for secret in secrets:
        spans += _spans(text, secret, public)
    kept: list[str] = []
    position = 0
    for start, end in sorted(spans):
        if start > position or not kept:
            kept += text[position:start], mark
        position = max(position, end)
    return "".join(kept) + text[position:]


def without_whole(text: str, key: str) -> str:
    """For our own text, which is to stay exact unless someone has pasted the key into it."""
    return text.replace(key, HIDDEN) if len(key) >= _RUN else text


def one_line(text: str, key: Secrets, limit: int = MAX_LINE) -> str:
    """Scrubbed first and cut afterwards, since a cut could leave a stub too short to recognise."""
    line = scrub(_UNPRINTABLE.sub(" ", text).strip(), key)
    return line if len(line) <= limit else line[: limit - 1] + "…"


def _spans(text: str, secret: str, public: str) -> Iterator[tuple[int, int]]:
    if len(secret) < _SHORT and secret in text:
        yield from (m.span() for m in re.finditer(rf"(?<!\w){re.escape(secret)}(?!\w)", text))
        return
    pieces = {secret}
    if len(secret) >= _RUN:
        shorter, longer = sorted((text, secret), key=len)
        runs = (shorter[start : start + _RUN] for start in range(len(shorter) - _RUN + 1))
        ends = (end for size in range(_END, _RUN) for end in (secret[:size], secret[-size:]))
        pieces = {piece for piece in (*runs, *ends) if piece in longer and piece not in public}
    for piece in pieces:
        start = -1
        while (start := text.find(piece, start + 1)) >= 0:
            yield start, start + len(piece)


def _is_masked(word: str, secrets: Iterable[str]) -> bool:
    """Such as sk-proj-****abcd."""
    parts = [part.strip(".") for part in _MASK.split(word)]
    return len(parts) > 1 and any(
        len(part) > 2 and (secret.startswith(part) or secret.endswith(part))
        for part in parts
        for secret in secrets
    )
