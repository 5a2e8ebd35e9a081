import contextlib
from types import TracebackType
from typing import Self

import anyio

from ._errors import RejoinError, RunCancelled, is_passing
from ._gateway import Gateway, run_path
from ._io import BlockingIO, block
from ._sse import encode, to_json
from ._types import Run, parse

_MAX_NAME = 256
# How long the end of a run may hold up the cancellation of its task.
_LAST_WORD = 5.0


class AsyncWriter:
    """Writes a pushed run. Leaving its `async with` completes the run, and an exception fails it."""

    def __init__(self, gateway: Gateway, run_id: str) -> None:
        self._gateway = gateway
        self._path = run_path(run_id)
        self._stored: int | None = None
        # Events whose fate is not known. They go again, under the same index, before any other.
        self._unsure: list[bytes] = []
        self._turn = contextlib.nullcontext() if isinstance(gateway.io, BlockingIO) else anyio.Lock()

    async def send(self, *events: object, name: str | None = None) -> None:
        """Returns once the events are stored. A string is sent as it is, and anything else as JSON.

        Raises `RunCancelled` if the run has been cancelled. After a "network" error the events may be stored or not:
        the writer keeps them, and its next call makes sure, so do not pass them again.
        """
        if name and (name.startswith("rejoin.") or not name.isprintable() or len(name.encode()) > _MAX_NAME):
            raise RejoinError("bad_option", f'an event name is one line of at most {_MAX_NAME} bytes, and must not begin with "rejoin."')
        await self._push([encode(name, event if isinstance(event, str) else to_json(event)) for event in events], "")

    async def check(self) -> None:
        """Raises `RunCancelled` if the run has been cancelled. Call it during long work that sends nothing."""
        await self._read()

    async def __aenter__(self) -> Self:
        self._stored = (await self._read()).events
        return self

    async def __aexit__(self, kind: type[BaseException] | None, cause: BaseException | None, trace: TracebackType | None) -> None:
        if cause is None:
            # With an index, so that a run which has lost events is not completed.
            await self._push([], "?end=true")
            return
        if isinstance(cause, RunCancelled):
            return
        # Readers see this, and an exception's text may hold a secret.
        body = to_json({"status": "failed", "error": f"the writer stopped with {type(cause).__name__}"}).encode()
        blocking = isinstance(self._gateway.io, BlockingIO)
        shield = contextlib.nullcontext() if blocking else anyio.move_on_after(_LAST_WORD, shield=True)
        with shield, contextlib.suppress(RejoinError):  # the run then fails at its idle limit
            await self._gateway.call("POST", f"{self._path}/end", body=body)

    async def _read(self) -> Run:
        run = parse(Run, await self._gateway.call("GET", self._path))
        if run.status == "cancelled":
            raise RunCancelled("cancelled", f"run {run.id!r} was cancelled ({run.reason})")
        if run.backend or run.task or run.ended_at:
            raise RejoinError("run_ended" if run.ended_at else "wrong_state", f"run {run.id!r} is {run.status}; only a live run with no backend or task takes events")
        return run

    async def _push(self, frames: list[bytes], query: str) -> None:
        async with self._turn:
            if self._stored is None:
                self._stored = (await self._read()).events
            if self._unsure and frames:  # on their own, so that a dead gateway does not make them pile up
                try:
                    await self._post("", self._stored)
                except RejoinError as error:
                    if not is_passing(error):
                        raise
                    raise RejoinError("not_sent", f"these events were not sent, since earlier ones are still in doubt: {error}") from error
            self._unsure += frames
            await self._post(query, self._stored)

    async def _post(self, query: str, index: int) -> None:
        headers = {"Content-Type": "text/event-stream", "Rejoin-Event-Index": str(index)}
        try:
            await self._gateway.call("POST", f"{self._path}/events{query}", headers, b"".join(self._unsure))
        except RejoinError as error:
            if not is_passing(error) and error.code != "event_gap":
                # The gateway has kept the events before the one that it refused.
                self._stored, self._unsure = None, []
            if error.code == "run_ended":
                await self._read()
            raise
        self._stored, self._unsure = index + len(self._unsure), []


class Writer:
    """Writes a pushed run, from one thread. Leaving its `with` completes the run, and an exception fails it."""

    def __init__(self, inner: AsyncWriter) -> None:
        self._inner = inner

    def send(self, *events: object, name: str | None = None) -> None:
        """See `AsyncWriter.send`."""
        block(self._inner.send(*events, name=name))

    def check(self) -> None:
        """Raises `RunCancelled` if the run has been cancelled. Call it during long work that sends nothing."""
        block(self._inner.check())

    def __enter__(self) -> Self:
        block(self._inner.__aenter__())
        return self

    def __exit__(self, kind: type[BaseException] | None, cause: BaseException | None, trace: TracebackType | None) -> None:
        block(self._inner.__aexit__(kind, cause, trace))
