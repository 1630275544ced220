"""The two ways in which a call to botplane fails."""


class BotplaneError(Exception):
    """A call to botplane did not succeed."""


class Unavailable(BotplaneError):
    """botplane gave no answer in time. It may have got the request all the same."""

    def __init__(self, reason: str, retry_after: float = 0) -> None:
        super().__init__(reason)
        self.retry_after = retry_after


class Refused(BotplaneError):
    """botplane said no, and would say so again."""

    def __init__(self, reason: str, status: int) -> None:
        super().__init__(reason)
        self.status = status
