"""How a look at the market fails. No message repeats the address or a reply."""

from ...core.errors import Failed

RATE_LIMITED = "RATE_LIMITED"


class Paced(Failed):
    """We held a request back ourselves, so this was not a failed attempt."""

    def __init__(self, message: str, retry_after: float) -> None:
        super().__init__(RATE_LIMITED, message, retry_after=retry_after)


def rate_limited(retry_after: float) -> Failed:
    return Failed(RATE_LIMITED, "The exchange answered 429", retry_after=retry_after)


def provider_error(message: str) -> Failed:
    return Failed("PROVIDER_ERROR", message)


def unknown_symbol(symbol: str) -> Failed:
    return Failed("UNKNOWN_SYMBOL", f"The exchange lists no coin for {symbol}", permanent=True)
