"""Shell scripts that change our own lines of an `authorized_keys` file, and no others."""

from collections.abc import Sequence
from shlex import quote

_SKIP_COMMENTS = quote("/^[[:space:]]*#/b")


def adding(path: str, key: str, like: str) -> str:
    """The new line has the options, such as `from=`, of the line with the key `like`."""
    swap = quote(f"s|{_blob(like)}|{_blob(key)}|p")
    return f"""{_opening(path)}
        line=$(sed -n -e {_SKIP_COMMENTS} -e {swap} "$f" | head -n 1)
        [ -n "$line" ] || {{ echo "the current key is not in $f" >&2; exit 1; }}
        [ -z "$(tail -c 1 "$f")" ] || echo >> "$f"
        printf '%s\\n' "$line" >> "$f"
    """


def removing(path: str, keys: Sequence[str], keeping: str) -> str:
    """In one step, by renaming a copy, and never if `keeping` would not be left."""
    drop = " ".join("-e " + quote(rf"\|{_blob(key)}|d") for key in keys)
    return f"""{_opening(path)}
        copy="$f.botplane.$$"
        trap 'rm -f "$copy"' EXIT
        cp -p "$f" "$copy"
        sed -e {_SKIP_COMMENTS} {drop} "$f" > "$copy"
        [ "$(wc -c < "$copy")" -lt "$(wc -c < "$f")" ] || exit 0
        grep -aqF {quote(_blob(keeping))} "$copy" || {{ echo "the key is not in $f" >&2; exit 1; }}
        mv "$copy" "$f"
    """


def _opening(path: str) -> str:
    """Several instances may share the file, so we take turns. Its folder outlasts a rename."""
    named = quote(path) if path.startswith("/") else f'"$HOME"/{quote(path.removeprefix("~/"))}'
    return f"""set -e; export LC_ALL=C; f=$(readlink -f {named} || echo {named})
        [ -f "$f" ] || {{ echo "$f does not exist" >&2; exit 1; }}
        if command -v flock >/dev/null; then exec 9<"$(dirname "$f")"; flock 9; fi"""


def _blob(key: str) -> str:
    return key.split()[1]
