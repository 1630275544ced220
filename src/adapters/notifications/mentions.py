"""Keeps a bot's text from pinging people, by a space of no width inside each mention."""

import re

_ZERO_WIDTH_SPACE = "\u200b"

_ANY_CHAT = (
    r"(?<![^\W_])@(?=\S)"  # @all, <@id> and <@&role>, but not name@example.com
    r"|<(?=!|users/)"  # Slack's <!channel>, and Google Chat's <users/all>
    r"|&(?=#0*64;|#x0*40;|commat;)"  # what Markdown turns into @
)
_WITHIN_A_WORD = r"@(?=everyone|here|&\d|\d{5})"

_PLAIN = {"JSON", "XML", "Form", "E-Mail"}
_LIKE_DISCORD = {"Discord", "Guilded", "Fluxer"}


def defuse(text: str, service: object) -> str:
    """`service` is Apprise's name for it. One that we do not know may be a chat."""
    if str(service) in _PLAIN:
        return text
    mention = f"{_ANY_CHAT}|{_WITHIN_A_WORD}" if str(service) in _LIKE_DISCORD else _ANY_CHAT
    return re.sub(mention, rf"\g<0>{_ZERO_WIDTH_SPACE}", text, flags=re.IGNORECASE)
