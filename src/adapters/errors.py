"""How a call to the outside fails."""


class Failed(Exception):
    """`code` and `message` are stored in the log and shown, so they never hold a secret."""

    def __init__(
        self, code: str, message: str, *, permanent: bool = False, retry_after: float | None = None
    ) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.permanent = permanent
        """Trying again cannot help."""
        self.retry_after = retry_after
        """Seconds that the other side asked us to wait."""
