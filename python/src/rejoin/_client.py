from typing import Self, Unpack, cast

import httpx2

from ._errors import RejoinError
from ._follow import AsyncFollower, Follower
from ._gateway import DEFAULT_URL, Gateway, Token, new_id, run_path, thread_path
from ._io import AsyncIO, BlockingIO, block
from ._sse import to_json
from ._types import Message, Run, StartedRun, StartRequest, Status, parse
from ._writer import AsyncWriter, Writer


class _Calls:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    async def start(self, **request: Unpack[StartRequest]) -> StartedRun:
        """Starts a run. It is given an id first, so that a retry finds the same run instead of starting another."""
        body = to_json({**request, "id": request.get("id") or new_id()}).encode()
        return parse(StartedRun, await self._gateway.call("POST", "v1/runs", {"Content-Type": "application/json"}, body))

    async def get(self, run_id: str) -> Run:
        return parse(Run, await self._gateway.call("GET", run_path(run_id)))

    async def message(self, run_id: str) -> Message:
        """The run's answer so far, whether it is live or has ended."""
        return parse(Message, await self._gateway.call("GET", f"{run_path(run_id)}/message"))

    async def cancel(self, run_id: str) -> Status:
        """Stops a run and returns its status. It does no harm to a run that has ended, whose status stays as it was."""
        return cast(Status, (await self._gateway.call("POST", f"{run_path(run_id)}/cancel"))["status"])

    async def latest_run(self, thread: str) -> Run | None:
        """The thread's latest run, live or ended, or None if it has none."""
        try:
            return parse(Run, await self._gateway.call("GET", f"{thread_path(thread)}/run"))
        except RejoinError as error:
            if error.status == 404 and error.code != "bad_response":
                return None
            raise

    def follow(self, run_id: str, *, after: str | None = None, keep: bool = True) -> AsyncFollower:
        """Follows a run to its end. With `keep=False` the follower's `events` stay empty, so memory does not grow."""
        return AsyncFollower(self._gateway, run_path(run_id), after, keep)

    def follow_thread(self, thread: str, *, after: str | None = None, keep: bool = True) -> AsyncFollower:
        """Follows each run of a thread in turn, whoever starts it, until you leave the loop."""
        return AsyncFollower(self._gateway, thread_path(thread), after, keep)

    def writer(self, run_id: str) -> AsyncWriter:
        """Writes a run that was started with no backend or task, after the events that it has."""
        return AsyncWriter(self._gateway, run_id)

    async def aclose(self) -> None:
        await self._gateway.io.close()


class AsyncClient(_Calls):
    """Starts, follows and cancels runs. Every call is retried through passing trouble, for `retry_for` seconds.

    `token` is an API key, a JWT or a read token. A function is called once, and again whenever its token is refused.
    """

    def __init__(self, url: str = DEFAULT_URL, *, token: Token = None, retry_for: float = 15, http_client: httpx2.AsyncClient | None = None) -> None:
        super().__init__(Gateway(AsyncIO(http_client), url, token, retry_for))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class Client:
    """`AsyncClient` for code that blocks. Threads may share it."""

    def __init__(self, url: str = DEFAULT_URL, *, token: Token = None, retry_for: float = 15, http_client: httpx2.Client | None = None) -> None:
        self._calls = _Calls(Gateway(BlockingIO(http_client), url, token, retry_for))

    def start(self, **request: Unpack[StartRequest]) -> StartedRun:
        return block(self._calls.start(**request))

    def get(self, run_id: str) -> Run:
        return block(self._calls.get(run_id))

    def message(self, run_id: str) -> Message:
        return block(self._calls.message(run_id))

    def cancel(self, run_id: str) -> Status:
        return block(self._calls.cancel(run_id))

    def latest_run(self, thread: str) -> Run | None:
        return block(self._calls.latest_run(thread))

    def follow(self, run_id: str, *, after: str | None = None, keep: bool = True) -> Follower:
        return Follower(self._calls.follow(run_id, after=after, keep=keep))

    def follow_thread(self, thread: str, *, after: str | None = None, keep: bool = True) -> Follower:
        return Follower(self._calls.follow_thread(thread, after=after, keep=keep))

    def writer(self, run_id: str) -> Writer:
        return Writer(self._calls.writer(run_id))

    def close(self) -> None:
        block(self._calls.aclose())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
