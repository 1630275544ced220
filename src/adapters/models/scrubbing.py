"""Keeping an API key out of text that a provider wrote. They echo keys, whole and in part."""

import re

HIDDEN = "[key]"
MAX_LINE = 500
_RUN, _END = 12, 8
"""So many characters in a row give a key away: from anywhere in it, and from one of its ends."""

_WORD = re.compile(r"[\w*•….-]+")
_MASK = re.compile(r"[*•…]+|\.{2,}")
_UNPRINTABLE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff]+")


def scrub(text: str, key: str) -> str:
    if not key:
        return text
    text = _WORD.sub(lambda word: HIDDEN if _is_masked(word[0], key) else word[0], text)
    if len(key) < _END:  # a local server's "none" or "x", which may be a part of any word
        return re.sub(rf"(?<![\w-]){re.escape(key)}(?![\w-])", HIDDEN, text)
    runs = {key[start : start + _RUN] for start in range(len(key) - _RUN + 1)}
    ends = {end for size in range(_END, _RUN) for end in (key[:size], key[-size:])}
    spans = []
    for piece in runs | ends if runs else {key}:
        start = -1
        while (start := text.find(piece, start + 1)) >= 0:
            spans.append((start, start + len(piece)))
    kept: list[str] = []
    position = 0
    for start, end in sorted(spans):
        if start > position or not kept:
            kept += text[position:start], HIDDEN
        position = max(position, end)
    return "".join(kept) + text[position:]


def without_whole(text: str, key: str) -> str:
    """For our own text, which is to stay exact unless someone has pasted the key into it."""
    return text.replace(key, HIDDEN) if len(key) >= _RUN else text


def one_line(text: str, key: str, limit: int = MAX_LINE) -> str:
    """Scrubbed first and cut afterwards, since a cut could leave a stub too short to recognise."""
    line = scrub(_UNPRINTABLE.sub(" ", text).strip(), key)
    return line if len(line) <= limit else line[: limit - 1] + "…"


def _is_masked(word: str, key: str) -> bool:
    """Such as sk-proj-****abcd."""
    parts = [part.strip(".") for part in _MASK.split(word)]
    return len(parts) > 1 and any(
        len(part) > 2 and (key.startswith(part) or key.endswith(part)) for part in parts
    )
