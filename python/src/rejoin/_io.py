"""The two ways of waiting. All else is written once, as coroutines: on `BlockingIO` they never suspend."""

import time
from collections.abc import AsyncGenerator, Coroutine, Generator
from typing import Any, TypeVar, cast

import anyio
import httpx2

T = TypeVar("T")

# A stream keeps its connection for minutes, so a cap would make the next one wait that long.
_LIMITS = httpx2.Limits(max_connections=None, max_keepalive_connections=20)


class AsyncIO:
    def __init__(self, given: httpx2.AsyncClient | None) -> None:
        self._given = given
        self._http = given or httpx2.AsyncClient(limits=_LIMITS)

    async def send(self, request: httpx2.Request) -> httpx2.Response:
        return await self._http.send(request, stream=True, follow_redirects=False)

    def chunks(self, response: httpx2.Response) -> AsyncGenerator[bytes, None]:
        return response.aiter_bytes()

    async def hang_up(self, response: httpx2.Response) -> None:
        await response.aclose()

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)

    async def close(self) -> None:
        if self._given is None:
            await self._http.aclose()


class BlockingIO:
    def __init__(self, given: httpx2.Client | None) -> None:
        self._given = given
        self._http = given or httpx2.Client(limits=_LIMITS)

    async def send(self, request: httpx2.Request) -> httpx2.Response:
        return self._http.send(request, stream=True, follow_redirects=False)

    async def chunks(self, response: httpx2.Response) -> AsyncGenerator[bytes, None]:
        for chunk in response.iter_bytes():
            yield chunk

    async def hang_up(self, response: httpx2.Response) -> None:
        response.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251 - no event loop runs this

    async def close(self) -> None:
        if self._given is None:
            self._http.close()


IO = AsyncIO | BlockingIO


def block(coroutine: Coroutine[Any, Any, T]) -> T:
    try:
        coroutine.send(None)
    except StopIteration as done:
        return cast(T, done.value)
    raise AssertionError("a blocking call was suspended")


def block_each(items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    try:
        while True:
            try:
                item = block(items.asend(None))
            except StopAsyncIteration:
                return
            yield item
    finally:
        block(items.aclose())
