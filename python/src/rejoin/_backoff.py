import math
import random
import time

from ._errors import RejoinError
from ._io import IO

_FIRST_DELAY = 0.25
_MAX_DELAY = 10.0
_MAX_REQUESTED_DELAY = 60.0


class Backoff:
    """Paces the retries of one request or stream."""

    def __init__(self, io: IO, limit: float) -> None:
        self._io = io
        self._limit = limit
        self._failures = 0
        self._first_failure = 0.0

    def never_give_up(self) -> None:
        self._limit = math.inf

    def reset(self) -> None:
        self._failures = 0

    async def wait(self, error: RejoinError) -> None:
        """Waits before the next try, or raises `error` if time is up."""
        if self._failures == 0:
            self._first_failure = time.monotonic()
        left = self._first_failure + self._limit - time.monotonic()
        requested = min(error.retry_after, _MAX_REQUESTED_DELAY)
        if left <= requested:
            raise error
        # The whole range is used, so that the readers of a killed gateway do not return together.
        jitter = random.uniform(0, min(_FIRST_DELAY * 2 ** min(self._failures, 10), _MAX_DELAY))
        self._failures += 1
        await self._io.sleep(min(requested + jitter, left))
