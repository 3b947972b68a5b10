"""Errors that are written for the user to read."""


class KalmandError(Exception):
    """A problem with input or settings. The command line prints it as one line."""


class BadMessage(KalmandError, ValueError):
    """A message or batch that cannot be used. `reason` comes from a fixed set, so it is safe as a metric label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
