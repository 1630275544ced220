"""Why a service did not take a message, read from what Apprise logs.

Those lines quote URLs, recipients and the message, so only a code or a known word is kept.
"""

import re
from dataclasses import dataclass

_HTTP = re.compile(r"error=([3-5]\d\d)\b")
_SMTP = re.compile(r"Socket Exception: (?:\{.*?: )?\(([45]\d\d), b")
_TIMEOUT = re.compile(r"Socket Exception: .*timed out")
_SLACK = re.compile(  # which answers 200, and refuses in the body
    r'Response Details:\s+b.*"error": ?"(channel_not_found|not_in_channel|is_archived'
    r"|users?_not_found|restricted_action|no_permission|missing_scope|msg_too_long"
    r'|invalid_auth|not_authed|account_inactive|token_revoked|token_expired)"'
)


@dataclass(frozen=True)
class Refusal:
    reason: str
    permanent: bool = False


UNEXPLAINED = Refusal("The service refused it, or could not be reached")


def refusal_in(level: str, line: str) -> Refusal | None:
    if level != "DEBUG" and (said := _HTTP.search(line)):
        for_good = said[1].startswith("4") and said[1] not in ("408", "429")
        return Refusal(f"The service answered {said[1]}", for_good)
    if said := _SMTP.match(line):
        return Refusal(f"The mail server answered {said[1]}", said[1].startswith("5"))
    if said := _SLACK.match(line):
        return Refusal(f"The service answered {said[1]}", permanent=True)
    return Refusal("No answer came in time") if _TIMEOUT.match(line) else None
