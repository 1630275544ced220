"""Shell scripts that change our own lines of an `authorized_keys` file, and no others."""

from collections.abc import Sequence
from shlex import quote


def adding(path: str, key: str, like: Sequence[str]) -> str:
    """The new line has the options, such as `from=`, of the line with one of the keys `like`."""
    new = _blob(key)
    swap = " ".join(f"-e {quote(f's|{_blob(old)}|{new}|p')}" for old in like)
    return f"""{_opening(path)}
        if ! grep -aqF {quote(new)} "$f"; then
            line=$(grep -av '^[[:space:]]*#' "$f" | sed -n {swap} | head -n 1)
            [ -z "$(tail -c 1 "$f")" ] || echo >> "$f"
            printf '%s\\n' "${{line:-{key}}}" >> "$f"
        fi"""


def removing(path: str, keys: Sequence[str], keeping: str) -> str:
    """In one step, by renaming a copy, and never if `keeping` would not be left."""
    patterns = " ".join(f"-e {quote(_blob(key))}" for key in keys)
    return f"""{_opening(path)}
        if grep -aqF {patterns} "$f"; then
            copy="$f.botplane.$$"
            trap 'rm -f "$copy"' EXIT
            cp -p "$f" "$copy"
            grep -avF {patterns} "$f" > "$copy"
            grep -aqF {quote(_blob(keeping))} "$copy"
            mv "$copy" "$f"
        fi"""


def _opening(path: str) -> str:
    """Several instances may share the file, so we take turns. Its folder outlasts a rename."""
    named = quote(path) if path.startswith("/") else f'"$HOME"/{quote(path.removeprefix("~/"))}'
    return f"""set -e; export LC_ALL=C; f=$(readlink -f {named} || echo {named})
        [ -f "$f" ] || {{ echo "$f does not exist" >&2; exit 1; }}
        if command -v flock >/dev/null; then exec 9<"$(dirname "$f")"; flock 9; fi"""


def _blob(key: str) -> str:
    return key.split()[1]
