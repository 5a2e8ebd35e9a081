"""Makes a streaming route of Starlette or FastAPI outlive its process.

    @app.post("/count")
    async def count(request: Request) -> Response:
        run = await Durable.of(request)

        async def events() -> AsyncIterator[str]:
            for n in range(run.restored or 0, 100):
                await run.checkpoint(n)
                yield f"data: {n}\\n\\n"

        return run.stream(events())
"""

from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping
from contextlib import suppress
from typing import Any, Self
from urllib.parse import unquote

import anyio
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from . import _shutdown
from ._sse import encode, to_json

__all__ = ["Durable"]

_Content = AsyncIterable[str | bytes] | Iterable[str | bytes]

_FAILED = "The backend failed."
# The OpenAI and Anthropic SDKs and the AI SDK all take this for an error. The exception's own text may hold a secret.
_ERROR = encode("error", to_json({"type": "error", "errorText": _FAILED, "error": {"type": "api_error", "message": _FAILED}}))


class Durable:
    """One call of a route by rejoin. Called directly, the route streams as any other: `id` is None, and checkpoints do nothing."""

    def __init__(self, headers: Mapping[str, str], restored: Any) -> None:
        def text(name: str) -> str | None:
            return unquote(headers[name]) if name in headers else None

        self.id = text("Rejoin-Run-Id")
        self.tenant = text("Rejoin-Tenant")
        self.user = text("Rejoin-User")
        """The subject of the caller's JWT. An API key has none."""
        attempt = headers.get("Rejoin-Attempt", "")
        self.attempt = int(attempt) if attempt.isdecimal() else 1
        self.restored = restored
        """The state of the last checkpoint, or None for a run that begins."""
        self._response: _DurableResponse | None = None

    @classmethod
    async def of(cls, request: Request) -> Self:
        """Reads a request. In FastAPI it can be a dependency: `Annotated[Durable, Depends(Durable.of)]`."""
        # A caller can put the field in its own body, but rejoin lets no such header through.
        resumed = request.headers.get("Rejoin-Resumed") == "true"
        return cls(request.headers, (await request.json())["rejoinCheckpoint"] if resumed else None)

    def stream(self, content: _Content, *, headers: Mapping[str, str] | None = None) -> Response:
        """The route's response. `content` gives server-sent events as text, as it would to a `StreamingResponse`."""
        self._response = _DurableResponse(content, headers, through_rejoin=self.id is not None)
        return self._response

    async def checkpoint(self, state: object) -> None:
        """Saves `state`, which must be JSON, as the point to go on from after all that has been yielded.

        If the server is shutting down, this hands the run over, and the route is cancelled here.
        """
        if self._response is None:
            raise RuntimeError("checkpoint() is for the content of stream(), once the route has returned that")
        await self._response.save(to_json(state))


class _DurableResponse(StreamingResponse):
    def __init__(self, content: _Content, headers: Mapping[str, str] | None, through_rejoin: bool) -> None:
        super().__init__(content, headers=headers, media_type="text/event-stream")
        self._through_rejoin = through_rejoin
        if through_rejoin:
            # Middleware and HTTP/1.0 proxies can end a broken body cleanly, so a whole one says that it is.
            self.headers["Rejoin-End-Marker"] = "rejoin.done"
        self._tail = b"\n\n"
        self._send: Send | None = None
        self._whole = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._send, self._shutting_down, self._turn = send, _shutdown.listen(), anyio.Lock()
        failure: Exception | None = None

        async def answer() -> None:
            nonlocal failure
            try:
                await self._answer()
            except Exception as error:  # noqa: BLE001 - raised below, outside the group, which would wrap it
                failure = error
            group.cancel_scope.cancel()

        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        async with anyio.create_task_group() as group:
            self._scope = group.cancel_scope
            group.start_soon(answer)
            # Also while the route is silent: rejoin hangs up when a run is cancelled.
            await self.listen_for_disconnect(receive)
            group.cancel_scope.cancel()
        if failure is not None:
            raise failure
        if self.background is not None and self._whole:
            await self.background()

    async def _answer(self) -> None:
        try:
            async for chunk in self.body_iterator:
                await self._write(chunk.encode() if isinstance(chunk, str) else bytes(chunk))
        except Exception:
            # What fails in a shutdown may well work after it, so that is left to look like a cut.
            if self._through_rejoin and self._between_events and not self._shutting_down():
                with suppress(OSError):
                    await self._write(_ERROR)
            raise
        finally:
            if isinstance(self.body_iterator, AsyncGenerator):
                await self.body_iterator.aclose()
        if self._through_rejoin:
            await self._write((b"" if self._between_events else b"\n\n") + encode("rejoin.done", "{}"))
        self._whole = True
        await self._write(b"", more=False)

    async def save(self, state: str) -> None:
        if self._send is None or not self._between_events:
            raise RuntimeError("checkpoint() must come between two events of the content: each ends with a blank line")
        if not self._through_rejoin:
            return
        if not self._shutting_down():
            await self._write(encode("rejoin.checkpoint", state))
            return
        await self._write(encode("rejoin.handover", state), more=False)
        self._scope.cancel()
        await anyio.sleep_forever()

    @property
    def _between_events(self) -> bool:
        return self._tail.endswith((b"\n\n", b"\r\r", b"\n\r\n"))

    async def _write(self, data: bytes, more: bool = True) -> None:
        assert self._send is not None
        # The lock raises in a route that has been cancelled. So one that swallows that, and ends or says more, is not heard.
        async with self._turn:
            self._tail = (self._tail + data[-3:])[-3:]
            await self._send({"type": "http.response.body", "body": data, "more_body": more})
