import hashlib
import re
import threading
import time
from collections import deque
from collections.abc import AsyncGenerator
from urllib.parse import quote, unquote

import httpx2

from ._body import ResumedBody, is_live
from ._errors import PASSING_STATUSES, RejoinError, is_passing
from ._exchange import Exchange
from ._gateway import TIMEOUTS, Gateway, new_id, run_path
from ._types import Run, parse

_STARTS = re.compile("POST proxy/.+")
_READS = re.compile("GET v1/runs/[^/]+/stream")
_IDENTITY_HEADERS = ("Authorization", "Rejoin-Key", "X-Api-Key", "X-Goog-Api-Key", "Api-Key", "Cookie", "Rejoin-Thread")
_BODY_HEADERS = ("Content-Type", "Content-Length", "Content-Encoding", "Last-Event-ID")
_MAX_UNANSWERED = 1024
_MAX_UNANSWERED_AGE = 600.0


class Unanswered:
    """Starts that may or may not have reached the gateway. An SDK's own retry must take over the run id of the one it repeats."""

    def __init__(self) -> None:
        self._starts: deque[tuple[bytes, str, float]] = deque(maxlen=_MAX_UNANSWERED)
        self._lock = threading.Lock()

    def remember(self, key: bytes, run_id: str) -> None:
        with self._lock:
            self._starts.append((key, run_id, time.monotonic()))

    def take(self, key: bytes) -> str | None:
        with self._lock:
            for start in self._starts:
                if start[0] == key and time.monotonic() - start[2] < _MAX_UNANSWERED_AGE:
                    self._starts.remove(start)
                    return start[1]
        return None


class Call:
    """One call of an SDK's to the gateway, whose body has been read."""

    def __init__(self, gateway: Gateway, request: httpx2.Request) -> None:
        self._gateway = gateway
        self._request = request
        self._path = str(request.url).removeprefix(gateway.base)
        self._timeouts = request.extensions.get("timeout", TIMEOUTS)
        self._headers = request.headers.copy()
        self._headers.pop("Transfer-Encoding", None)
        # For the requests that we add: the caller's credentials, without the body.
        self._read_headers = self._headers.copy()
        for name in _BODY_HEADERS:
            self._read_headers.pop(name, None)
        self._run_id: str | None = None

    async def send(self, unanswered: Unanswered) -> tuple[Exchange, AsyncGenerator[bytes, None] | None]:
        """The response, and its body if that is one that resumes."""
        method, body = self._request.method, self._request.content or None
        route = f"{method} {self._path.partition('?')[0]}"
        if _STARTS.fullmatch(route):
            exchange = await self._start(unanswered)
        elif _READS.fullmatch(route):
            exchange = await self._persist("GET", self._path, self._headers)
        else:
            return await self._gateway.open(method, self._path, self._headers, body, self._timeouts), None
        if not exchange.response.is_success or exchange.status == 204 or exchange.run_id is None:
            return exchange, None
        cursor = self._headers.get("Last-Event-ID") or self._request.url.params.get("lastEventId", "")
        return exchange, ResumedBody(self._gateway, exchange.run_id, self._read_headers, cursor).read(exchange)

    async def _start(self, unanswered: Unanswered) -> Exchange:
        headers, body = self._headers, self._request.content
        if chosen := unquote(headers.get("Rejoin-Run-Id", "")) or headers.get("Idempotency-Key"):
            self._run_id, headers["Rejoin-Run-Id"] = chosen, quote(chosen, safe="")
            return await self._persist("POST", self._path, headers, body)
        key = hashlib.sha256(repr([self._path, *map(headers.get, _IDENTITY_HEADERS)]).encode() + body).digest()
        # The SDKs count their tries, and a first try is surely no retry.
        tries = headers.get("X-Stainless-Retry-Count")
        earlier = None if tries == "0" else unanswered.take(key)
        self._run_id = earlier or new_id()
        try:
            run = await self._find_run(earlier) if earlier else None
            if run and run.status == "cancelled" and tries is None:
                self._run_id = new_id()
            elif run and run.status != "failed":
                return await self._persist("GET", f"{run_path(run.id)}/stream", self._read_headers)
            headers["Rejoin-Run-Id"] = self._run_id
            return await self._persist("POST", self._path, headers, body)
        except RejoinError:
            unanswered.remember(key, self._run_id)
            raise

    async def _persist(self, method: str, path: str, headers: httpx2.Headers, body: bytes | None = None) -> Exchange:
        """Repeats a request until the gateway answers it, or the SDK's own time-out has passed in silence."""
        backoff = self._gateway.backoff()
        while True:
            try:
                exchange = await self._gateway.open(method, path, headers, body, self._timeouts)
                # A gateway that loses NATS names the run in its 503 too, but only a relayed response promises heartbeats.
                is_outcome = exchange.run_id is not None and (exchange.status != 503 or "Rejoin-Heartbeat" in exchange.headers)
                if exchange.status not in PASSING_STATUSES or is_outcome:
                    return exchange
                raise await exchange.refusal()
            except RejoinError as error:
                if not is_passing(error) or isinstance(error.__cause__, httpx2.ReadTimeout):
                    raise
                try:
                    await backoff.wait(error)
                except RejoinError:
                    # A load balancer may be cutting off a long wait for an answer that is still being made.
                    if not await self._run_is_live():
                        raise
                    backoff = self._gateway.backoff()

    async def _run_is_live(self) -> bool:
        try:
            exchange = await self._gateway.open("GET", run_path(self._run_id or ""), self._read_headers, timeouts={**TIMEOUTS, "read": 5})
            return is_live(parse(Run, await exchange.json()))
        except RejoinError:
            return False

    async def _find_run(self, run_id: str) -> Run | None:
        try:
            return parse(Run, await self._gateway.call("GET", run_path(run_id), self._read_headers))
        except RejoinError as error:
            if is_passing(error):
                raise
            return None
