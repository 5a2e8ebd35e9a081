from collections.abc import AsyncGenerator
from contextlib import aclosing

import httpx2

from ._errors import RejoinError, is_passing_for_reader
from ._exchange import Exchange
from ._gateway import Gateway, run_path
from ._splice import ByteSplicer, FrameSplicer, rewound
from ._types import Run, parse

# How many connections in a row may bring nothing from a failed run before we tell the failure ourselves.
_MAX_BARREN = 3
_OUR_LINES = (b": ping\n", b"id: ")


class ResumedBody:
    """The raw view of one run, read over as many connections as it takes."""

    def __init__(self, gateway: Gateway, run_id: str, headers: httpx2.Headers, cursor: str) -> None:
        self._gateway = gateway
        self._path = run_path(run_id)
        self._headers = headers
        self._first_cursor = cursor
        self._splicer: FrameSplicer | ByteSplicer | None = None
        # How far the first connection merged deltas. Bytes can be skipped only if each later one does the same.
        self._merged: str | None = None
        self._barren = 0
        self._looked_whole = False

    async def read(self, first: Exchange) -> AsyncGenerator[bytes, None]:
        backoff = self._gateway.backoff()
        backoff.never_give_up()
        given: Exchange | None = first
        while True:
            try:
                exchange, given = given or await self._reconnect(), None
                if exchange is None:
                    return
                self._barren += 1
                self._looked_whole = False
                async with aclosing(self._splice(exchange)) as pieces:
                    async for piece in pieces:
                        self._barren = 0
                        backoff.reset()
                        yield piece
                # A proxy that speaks HTTP/1.0 to the gateway turns a broken connection into a clean end, so check.
                self._looked_whole = True
                if isinstance(self._splicer, FrameSplicer):
                    if last_words := self._splicer.last_words:
                        yield last_words
                    if last_words or self._splicer.concluded:
                        return
                    if self._barren == 0:  # a 204 will confirm it
                        continue
                    if (run := await self._run()) and run.status == "cancelled":
                        return
                elif "Content-Length" in exchange.headers or not is_live(await self._run()):
                    if self._splicer and self._splicer.behind:
                        raise rewound()
                    return
                raise RejoinError("network", "the stream closed before its run ended")
            except RejoinError as error:
                if not is_passing_for_reader(error):
                    raise
                await backoff.wait(error)

    async def _reconnect(self) -> Exchange | None:
        """The next connection, or None if the reader has everything."""
        if self._barren >= _MAX_BARREN:
            await self._raise_if_failed()
        headers = self._headers.copy()
        if self._splicer:
            self._splicer.restart()
        if cursor := self._splicer.cursor if self._splicer else self._first_cursor:
            headers["Last-Event-ID"] = cursor
        if isinstance(self._splicer, ByteSplicer) and self._merged:
            headers["Rejoin-Compact"] = self._merged
        exchange = await self._gateway.open("GET", f"{self._path}/stream", headers)
        if exchange.status == 204:
            await exchange.close()
            return None
        ours, ok = exchange.run_id is not None, exchange.response.is_success
        if ok and ours:
            return exchange
        error = await (exchange.unexpected("something other than a run") if ok else exchange.refusal())
        if ours:  # this may be the backend's own 429 or 500, which came after we were sent a 200 and will never change
            await self._raise_if_failed()
        if self._looked_whole and not is_passing_for_reader(error):
            return None
        raise error

    async def _splice(self, exchange: Exchange) -> AsyncGenerator[bytes, None]:
        if self._splicer is None:
            self._merged = exchange.headers.get("Rejoin-Compact")
            if "Rejoin-Verbatim" in exchange.headers:
                self._splicer = ByteSplicer(self._first_cursor)
        opening = b""
        async with aclosing(exchange.chunks()) as chunks:
            async for chunk in chunks:
                if self._splicer is None:
                    # The label does not say whether there are ids: it may be the backend's mistake, or our guess, or Gemini's.
                    content = (opening + chunk).lstrip(b"\n")
                    opening = chunk = content if exchange.is_sse else opening + chunk
                    if content.startswith(_OUR_LINES):
                        self._splicer = FrameSplicer(self._first_cursor)
                    elif any(line.startswith(content) for line in _OUR_LINES):
                        continue
                    else:
                        self._splicer = ByteSplicer(self._first_cursor)
                if piece := self._splicer.feed(chunk):
                    yield piece
        if self._splicer is None and opening:
            self._splicer = ByteSplicer(self._first_cursor)
            yield self._splicer.feed(opening)

    async def _raise_if_failed(self) -> None:
        run = await self._run()
        if run and run.status in ("failed", "cancelled"):
            raise RejoinError(run.reason or run.status, run.error or f"the run is {run.status}")

    async def _run(self) -> Run | None:
        """The run, or None if the gateway will not tell: an app may expose no more than the drop-in routes."""
        try:
            return parse(Run, await self._gateway.call("GET", self._path, self._headers))
        except RejoinError as error:
            if is_passing_for_reader(error):
                raise
            return None


def is_live(run: Run | None) -> bool:
    return run is not None and run.status in ("queued", "running")
