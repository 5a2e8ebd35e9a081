import json
import math
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any
from urllib.parse import unquote

import httpx2

from ._errors import RejoinError
from ._io import IO

# How long a gateway may be silent when it has not said how often it sends heartbeats.
DEFAULT_SILENCE = 40.0
_MAX_JSON = 64 << 20
_MAX_ERROR = 64 << 10


class Exchange:
    """One response, which notices a dead connection. Whatever goes wrong with that is a "network" error."""

    def __init__(self, io: IO, response: httpx2.Response, timeouts: dict[str, float | None]) -> None:
        self._io = io
        self._timeouts = timeouts
        self.response = response
        self.status = response.status_code
        self.headers = response.headers

    @property
    def run_id(self) -> str | None:
        """The run that the response belongs to. Refusals by the gateway itself name none."""
        encoded = self.headers.get("Rejoin-Run-Id")
        return None if encoded is None else unquote(encoded)

    @property
    def is_sse(self) -> bool:
        return str(self.headers.get("Content-Type", "")).startswith("text/event-stream")

    async def close(self) -> None:
        await self._io.hang_up(self.response)

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        heartbeat = self._seconds("Rejoin-Heartbeat")
        # The connection reads this when the body begins.
        self._timeouts["read"] = heartbeat * 2.5 + 1 if heartbeat else DEFAULT_SILENCE
        try:
            async with aclosing(self._io.chunks(self.response)) as chunks:
                async for chunk in chunks:
                    yield chunk
        except httpx2.RequestError as cause:
            raise RejoinError("network", f"the connection was lost: {cause!r}") from cause
        finally:
            await self.close()

    async def json(self, most: int = _MAX_JSON) -> dict[str, Any]:
        body = bytearray()
        async with aclosing(self.chunks()) as chunks:
            async for chunk in chunks:
                body += chunk
                if len(body) > most:
                    raise await self.unexpected(f"a body over {most} bytes")
        try:
            value = json.loads(body)
        except ValueError:
            value = None
        if not isinstance(value, dict):
            raise await self.unexpected("a body that is no JSON object")
        return value

    async def refusal(self) -> RejoinError:
        """The error that a response other than 2xx stands for."""
        try:
            error = (await self.json(_MAX_ERROR))["error"]
            code, message = str(error["code"]), str(error["message"])
        except (RejoinError, LookupError, TypeError):
            code, message = "bad_response", f"HTTP {self.status} from {self._address}"
        return RejoinError(code, message, self.status, self._seconds("Retry-After"))

    async def unexpected(self, what: str) -> RejoinError:
        await self.close()
        return RejoinError("bad_response", f"{self._address} answered with {what}: is url a rejoin gateway?", self.status)

    @property
    def _address(self) -> httpx2.URL:
        return self.response.url.copy_with(query=None)

    def _seconds(self, header: str) -> float:
        try:
            seconds = float(self.headers.get(header, "0"))
        except ValueError:
            return 0
        return seconds if 0 < seconds < math.inf else 0
