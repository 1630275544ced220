"""Keeps secrets out of text that others wrote. They echo a secret whole, in part and masked."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import quote, quote_plus, unquote

HIDDEN = "[key]"
MASKED = "[masked]"
MAX_LINE = 500

_RUN, _END = 12, 8
"""So many characters in a row give a secret away: from anywhere in it, and from one of its ends."""
_SHORT = 6
"""A shorter secret may be a part of any word. So may a key under `_END`, such as "ollama"."""

_WORD = re.compile(r"[\w*•….-]+")
_MASK = re.compile(r"[*•…]+|\.{2,}")
_UNPRINTABLE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff]+")

_SECRET = r"(?:KEY|TOKEN|SECRET|PASSWORD|PASSWD|PASSPHRASE|CREDENTIAL|MNEMONIC)S?"
_SECRET_NAME = re.compile(rf"(?:{_SECRET}|_PASS|_PWD|SEED_PHRASE)[_\d]*$", re.IGNORECASE)
_SECRET_IN_NAME = re.compile(rf"(?:^|_){_SECRET}_", re.IGNORECASE)
_LONG_WORD = re.compile(r"[^\s/~.]\S{15,}")
"""Tells the value of AUTH_TOKEN_READ from that of TOKEN_SYMBOL or of KEY_FILE."""
_SWITCH = re.compile(r".{0,3}|true|false|none|null|auto|unset|enabled|disabled", re.IGNORECASE)

# People leave /, ? and @ unescaped in a password, but in host:9443/btc@trade there is none.
_CREDENTIALS = re.compile(
    r":\\?/\\?/([^\s/?#:\[]{0,256}:(?!\d+[/?#\\])\S{0,4096}|[^\s/?#]{1,4096})@"
)
_AFTER_PATH = re.compile(r"(?<!\w)/[^\s?#]*(?:[?#](\S+))?")
_PARAMETERS = re.compile(r"(?:[?#]|(?<!\b[A-Z])&)([\w.%\[\]-]+=\S+)")  # but not P&L=3
_CLOSING = "'\")]}>,.;:"


def scrub(text: str, key: str) -> str:
    """For an API key, of which providers also echo the ends and a masked form."""
    return _replaced(text, _echoes_of_keys(text, {key} - {""}), HIDDEN)


def hide(text: str, secrets: Iterable[str], *, mark: str, public: str) -> str:
    """For any values. `public` is no secret, though one may contain it."""
    return _replaced(text, _echoes(text, set(secrets) - {""}, public), mark)


def mask(text: str, secrets: Iterable[str]) -> str:
    """For a program's errors: hides the credentials, query and fragment of each URL, and
    `secrets` however they are escaped. Mask first, and cut afterwards."""
    real = (secret for secret in secrets if not _SWITCH.fullmatch(secret))
    spellings = {spelling for secret in real for spelling in _spellings(secret)}
    echoes = (*_echoes(text, spellings, ""), *_echoes_of_keys(text, spellings, "https://"))
    return _replaced(text, [*_url_parts(text), *echoes], MASKED)


def secrets_in(environment: Mapping[str, str]) -> set[str]:
    """The values of variables that are named like secrets, and the passwords in any URLs."""
    found = set()
    for name, value in environment.items():
        value = value.strip()
        if _SECRET_NAME.search(name) or (
            _SECRET_IN_NAME.search(name) and _LONG_WORD.fullmatch(value)
        ):
            found.add(value)
        for credentials in _CREDENTIALS.findall(value):
            password = credentials.partition(":")[2]
            found |= {password, unquote(password)}
    return found - {""}


def without_whole(text: str, key: str) -> str:
    """For our own text, which is to stay exact unless someone has pasted the key into it."""
    return text.replace(key, HIDDEN) if len(key) >= _RUN else text


def one_line(text: str, key: str, limit: int = MAX_LINE) -> str:
    """Scrubbed first and cut afterwards, since a cut could leave a stub too short to recognise."""
    line = scrub(_UNPRINTABLE.sub(" ", text).strip(), key)
    return line if len(line) <= limit else line[: limit - 1] + "…"


def _replaced(text: str, spans: Iterable[tuple[int, int]], mark: str) -> str:
    kept: list[str] = []
    position = 0
    for start, end in sorted(spans):
        if start > position or not kept:
            kept += text[position:start], mark
        position = max(position, end)
    return "".join(kept) + text[position:]


def _url_parts(text: str) -> Iterator[tuple[int, int]]:
    yield from (match.span(1) for match in _CREDENTIALS.finditer(text))
    for match in (*_AFTER_PATH.finditer(text), *_PARAMETERS.finditer(text)):
        if query := (match[1] or "").rstrip(_CLOSING):
            yield match.start(1), match.start(1) + len(query)


def _spellings(secret: str) -> set[str]:
    raw = secret.encode(errors="backslashreplace")
    encoded = {quote(raw), quote(raw, safe=""), quote_plus(raw)}
    encoded |= {re.sub("%..", lambda escape: escape[0].lower(), each) for each in encoded}
    quoted = (repr(secret), ascii(secret), repr(raw)[1:], json.dumps(secret))
    return {secret, *encoded, *(each[1:-1] for each in quoted), secret.replace("'", r"\'")}


def _echoes(text: str, secrets: set[str], public: str) -> Iterator[tuple[int, int]]:
    for secret in secrets:
        if len(secret) >= _RUN:
            shorter, longer = sorted((text, secret), key=len)
            runs = (shorter[start : start + _RUN] for start in range(len(shorter) - _RUN + 1))
            yield from _places(text, {run for run in runs if run in longer and run not in public})
        elif len(secret) >= _SHORT:
            yield from _places(text, [secret])
        elif secret in text:
            before = r"(?<!\w)" if re.match(r"\w", secret[0]) else ""
            after = r"(?!\w)" if re.match(r"\w", secret[-1]) else ""
            yield from (m.span() for m in re.finditer(before + re.escape(secret) + after, text))


def _echoes_of_keys(text: str, keys: set[str], public: str = "") -> Iterator[tuple[int, int]]:
    yield from (word.span() for word in _WORD.finditer(text) if _is_masked(word[0], keys))
    for key in keys:
        if len(key) < _END:
            yield from (
                m.span() for m in re.finditer(rf"(?<![\w-]){re.escape(key)}(?![\w-])", text)
            )
            continue
        yield from _echoes(text, {key}, public)
        ends = (end for size in range(_END, _RUN) for end in (key[:size], key[-size:]))
        yield from _places(text, (end for end in ends if len(key) >= _RUN and end not in public))


def _places(text: str, pieces: Iterable[str]) -> Iterator[tuple[int, int]]:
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
