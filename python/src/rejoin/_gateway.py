import re
import secrets
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import quote

import httpx2

from ._backoff import Backoff
from ._errors import RejoinError, is_passing
from ._exchange import DEFAULT_SILENCE, Exchange
from ._io import IO

Token = str | Callable[[], str] | None
Timeouts = Mapping[str, float | None]

DEFAULT_URL = "http://127.0.0.1:8788"
TIMEOUTS: Timeouts = {"connect": 10.0, "read": DEFAULT_SILENCE, "write": DEFAULT_SILENCE, "pool": DEFAULT_SILENCE}


class Gateway:
    """Sends requests to one gateway with the current token."""

    def __init__(self, io: IO, url: str, token: Token, retry_for: float) -> None:
        if not retry_for >= 0:
            raise RejoinError("bad_option", "retry_for must be a number of seconds, 0 or more")
        self.io = io
        self.base = _base(url)
        self._retry_for = retry_for
        self._source = token
        self._token = None if callable(token) else token or ""

    def backoff(self) -> Backoff:
        return Backoff(self.io, self._retry_for)

    async def open(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        body: bytes | None = None,
        timeouts: Timeouts = TIMEOUTS,
    ) -> Exchange:
        """One try, and a second with a new token if the first is refused."""
        renewed = False
        while True:
            own_timeouts = dict(timeouts)
            request = httpx2.Request(method, self.base + path, headers=headers, content=body, extensions={"timeout": own_timeouts})
            self.authorize(request.headers)
            try:
                exchange = Exchange(self.io, await self.io.send(request), own_timeouts)
            except httpx2.RequestError as cause:
                raise RejoinError("network", f"cannot reach {self.base}: {cause!r}") from cause
            if exchange.status != 401 or exchange.run_id is not None or not callable(self._source):
                return exchange
            self._token = None
            if renewed:
                return exchange
            renewed = True
            await exchange.close()

    async def call(self, method: str, path: str, headers: Mapping[str, str] | None = None, body: bytes | None = None) -> dict[str, Any]:
        """Calls a JSON route, retrying passing trouble. The request must be safe to repeat."""
        backoff = self.backoff()
        while True:
            try:
                exchange = await self.open(method, path, headers, body)
                if not exchange.response.is_success:
                    raise await exchange.refusal()
                return await exchange.json()
            except RejoinError as error:
                if not is_passing(error):
                    raise
                await backoff.wait(error)

    def authorize(self, headers: httpx2.Headers) -> None:
        token = self._token
        if token is None and callable(self._source):
            token = self._token = self._source()
        if not token:
            return
        if not re.fullmatch(r"[!-~]([ -~]*[!-~])?", token):
            raise RejoinError("bad_option", "the token must be printable ASCII on one line")
        # An Authorization header that is already there is meant for the backend.
        if "Authorization" in headers:
            headers["Rejoin-Key"] = token
        else:
            headers["Authorization"] = f"Bearer {token}"


def _base(url: str) -> str:
    try:
        parsed = httpx2.URL(url)
    except (httpx2.InvalidURL, TypeError):
        parsed = httpx2.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host or parsed.userinfo:
        raise RejoinError("bad_option", f"url must be the gateway's address, such as {DEFAULT_URL}, with no password")
    return str(parsed.copy_with(query=None, fragment=None)).rstrip("/") + "/"


def run_path(run_id: str) -> str:
    return f"v1/runs/{_segment(run_id)}"


def thread_path(thread: str) -> str:
    return f"v1/threads/{_segment(thread)}"


def _segment(text: object) -> str:
    # URL parsers resolve dot segments, so those would reach another route.
    if not isinstance(text, str) or text in ("", ".", "..") or re.search("[\ud800-\udfff]", text):
        raise RejoinError("bad_option", f"{text!r} cannot be used as an id in a URL")
    return quote(text, safe="")


def new_id() -> str:
    return secrets.token_hex(12)
