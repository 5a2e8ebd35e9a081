class RejoinError(Exception):
    """A refusal by the gateway, or a failure to reach it.

    `code` is the API's error code, a failed run's reason, or one of the client's own. `status` is 0 if there was no response.
    """

    def __init__(self, code: str, message: str, status: int = 0, retry_after: float = 0) -> None:
        super().__init__(code, message, status, retry_after)
        self.code = code
        self.status = status
        self.retry_after = retry_after

    def __str__(self) -> str:
        return str(self.args[1])


class RunCancelled(RejoinError):
    """The run that a writer writes has been cancelled."""


PASSING_STATUSES = (408, 502, 503, 504)


def is_passing(error: RejoinError) -> bool:
    """Whether a gateway or its load balancer may well answer differently in a moment."""
    return error.code == "network" or error.status in PASSING_STATUSES


def is_passing_for_reader(error: RejoinError) -> bool:
    """Reading has no side effects and losing the stream is costly, so it also outwaits limits and server errors."""
    return error.status == 429 or error.status >= 500 or is_passing(error)
