from collections.abc import AsyncGenerator, AsyncIterator, Iterator

import httpx2

from ._call import Call, Unanswered
from ._errors import RejoinError
from ._exchange import Exchange
from ._gateway import DEFAULT_URL, Gateway, Token
from ._io import AsyncIO, BlockingIO, block, block_each


class _Body(httpx2.SyncByteStream, httpx2.AsyncByteStream):
    def __init__(self, first: Exchange, chunks: AsyncGenerator[bytes, None]) -> None:
        self._first = first
        self._chunks = chunks

    def __iter__(self) -> Iterator[bytes]:
        return block_each(self._chunks)

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self._chunks

    def close(self) -> None:
        block(self.aclose())

    async def aclose(self) -> None:
        await self._chunks.aclose()
        await self._first.close()  # which a body that was never read has not done


class _Transport:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._unanswered = Unanswered()

    def _is_ours(self, request: httpx2.Request) -> bool:
        return str(request.url).startswith(self._gateway.base)

    async def _handle(self, request: httpx2.Request) -> httpx2.Response:
        if not self._is_ours(request):
            return await self._gateway.io.send(request)
        try:
            exchange, chunks = await Call(self._gateway, request).send(self._unanswered)
        except RejoinError as error:
            # The SDKs know these, and retry them as they would without us.
            if isinstance(error.__cause__, httpx2.RequestError):
                raise error.__cause__ from None
            if error.code == "bad_option":
                raise
            raise httpx2.NetworkError(str(error), request=request) from error
        if chunks is None:
            return exchange.response
        headers = exchange.headers.copy()
        for name in ("Content-Encoding", "Content-Length"):
            headers.pop(name, None)
        return httpx2.Response(exchange.status, headers=headers, stream=_Body(exchange, chunks))


class ResumableTransport(_Transport, httpx2.BaseTransport):
    """Resumes calls through the gateway at `url` underneath an SDK's parser, and never starts a second run for one.

    Requests to any other address are passed on untouched. The options are those of `Client`.
    """

    def __init__(self, url: str = DEFAULT_URL, *, token: Token = None, retry_for: float = 15, http_client: httpx2.Client | None = None) -> None:
        super().__init__(Gateway(BlockingIO(http_client), url, token, retry_for))

    def handle_request(self, request: httpx2.Request) -> httpx2.Response:
        if self._is_ours(request):
            request.read()  # it may have to be sent again
        return block(self._handle(request))

    def close(self) -> None:
        block(self._gateway.io.close())


class AsyncResumableTransport(_Transport, httpx2.AsyncBaseTransport):
    """`ResumableTransport` for the SDKs' async clients."""

    def __init__(self, url: str = DEFAULT_URL, *, token: Token = None, retry_for: float = 15, http_client: httpx2.AsyncClient | None = None) -> None:
        super().__init__(Gateway(AsyncIO(http_client), url, token, retry_for))

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        if self._is_ours(request):
            await request.aread()
        return await self._handle(request)

    async def aclose(self) -> None:
        await self._gateway.io.close()
