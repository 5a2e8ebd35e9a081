import base64
import codecs
import json
import re
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing
from decimal import Decimal

from ._backoff import Backoff
from ._errors import RejoinError, is_passing_for_reader
from ._gateway import Gateway
from ._io import block_each
from ._sse import Frame, FrameParser
from ._types import End, Event, Live, Reconnecting, Rewind, Run, Update, parse


class AsyncFollower:
    """Loop over it with `async for`: each event once, in order. A later loop goes on from `cursor`."""

    def __init__(self, gateway: Gateway, path: str, after: str | None, keep: bool) -> None:
        if after is not None and not (isinstance(after, str) and re.fullmatch("[!-~]*", after)):
            raise RejoinError("bad_option", "after must be an event id, as text")
        self._gateway = gateway
        self._path = path
        self._keep = keep
        self._cursor = after or ""
        self._events: list[Event] = []
        self._text = codecs.getincrementaldecoder("utf-8")("replace")

    @property
    def cursor(self) -> str:
        """The id of the last update yielded, or "" before the first."""
        return self._cursor

    @property
    def events(self) -> Sequence[Event]:
        """The current run's events that this follower has yielded, with rewinds applied."""
        return self._events

    async def __aiter__(self) -> AsyncGenerator[Update, None]:
        backoff = self._gateway.backoff()
        while True:
            try:
                async with aclosing(self._connect(backoff)) as updates:
                    async for update in updates:
                        yield update
                return
            except RejoinError as error:
                if not is_passing_for_reader(error):
                    raise
                yield Reconnecting(error=error)
                await backoff.wait(error)

    async def _connect(self, backoff: Backoff) -> AsyncGenerator[Update, None]:
        """Reads one connection, and returns only if the run has ended."""
        headers = {"Accept": "text/event-stream"} | ({"Last-Event-ID": self._cursor} if self._cursor else {})
        exchange = await self._gateway.open("GET", f"{self._path}/events", headers)
        if not exchange.response.is_success:
            raise await exchange.refusal()
        if exchange.status == 204:
            await exchange.close()
            yield parse(End, await self._gateway.call("GET", self._path))
            return
        if not exchange.is_sse:
            raise await exchange.unexpected("something other than an event stream")
        backoff.never_give_up()

        parser = FrameParser()
        async with aclosing(exchange.chunks()) as chunks:
            async for chunk in chunks:
                for frame in parser.feed(chunk):
                    backoff.reset()
                    if (update := self._apply(frame)) is not None:
                        yield update
                    if isinstance(update, End) and self._path.startswith("v1/runs/"):
                        return
        raise RejoinError("network", "the gateway closed the stream", retry_after=parser.retry_after)

    def _apply(self, frame: Frame) -> Update | None:
        self._cursor = frame.id or self._cursor
        match frame.name:
            case "rejoin.live":
                return Live()
            case "rejoin.end":
                return parse(End, json.loads(frame.data))
            case "rejoin.run":
                self._events = []
                self._text.reset()
                return parse(Run, json.loads(frame.data))
            case "rejoin.rewind":
                return self._rewind(frame.id, json.loads(frame.data)["to"])
            case "rejoin.chunk":
                chunk = json.loads(frame.data)
                raw = base64.b64decode(chunk["base64"]) if "base64" in chunk else chunk["text"].encode()
                event = Event(id=frame.id, name=frame.name, data=self._text.decode(raw), raw=raw)
            case name if name.startswith("rejoin."):  # a later gateway's, and not the backend's
                return None
            case name:
                event = Event(id=frame.id, name=name, data=frame.data)
        if self._keep:
            self._events.append(event)
        return event

    def _rewind(self, rewind_id: str, to: str) -> Rewind:
        kept = len(self._events)
        while kept > 0 and _position(self._events[kept - 1].id) > _position(to):
            kept -= 1
        voided = self._events[kept:]
        del self._events[kept:]
        self._text.reset()
        return Rewind(id=rewind_id, to=to, voided=voided)


def _position(event_id: str) -> Decimal:
    """An id's place in its run. A thread's ids have the run's entry and a dash in front."""
    return Decimal(event_id.rpartition("-")[2])


class Follower:
    """Loop over it with `for`: each event once, in order. A later loop goes on from `cursor`."""

    def __init__(self, inner: AsyncFollower) -> None:
        self._inner = inner

    @property
    def cursor(self) -> str:
        """The id of the last update yielded, or "" before the first."""
        return self._inner.cursor

    @property
    def events(self) -> Sequence[Event]:
        """The current run's events that this follower has yielded, with rewinds applied."""
        return self._inner.events

    def __iter__(self) -> Iterator[Update]:
        return block_each(self._inner.__aiter__())
