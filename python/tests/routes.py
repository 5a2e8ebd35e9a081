"""The app that test_starlette.py runs under uvicorn. Its middleware ends a broken response cleanly."""

import asyncio
import contextlib
import time

import anyio
from rejoin.starlette import Durable
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.routing import Route


async def count(run):
    for n in range(run.restored or 0, 40):
        await run.checkpoint(n)
        yield f"data: {n},\n\n"
        await asyncio.sleep(0.05)


def count_in_a_thread(run):
    for n in range(run.restored or 0, 40):
        anyio.from_thread.run(run.checkpoint, n)
        yield f"data: {n},\n\n"
        time.sleep(0.05)


async def stubborn(run):
    if run.restored is None:
        await run.checkpoint("begun")
        yield "data: half\n\n"
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(600)
        print("stopped", run.id, flush=True)
    yield f"data: end of attempt {run.attempt}\n\n"


async def failing(run):
    await run.checkpoint(0)
    yield "data: A\n\n"
    raise ValueError("a secret")


async def torn(run):
    yield "data: A\n"
    await run.checkpoint(0)


async def who(run):
    await run.checkpoint(1)
    yield f"data: {[run.id, run.tenant, run.user, run.attempt, run.restored]}\n\n"


async def answer(request):
    run = await Durable.of(request)
    return run.stream(globals()[request.path_params["name"]](run))


async def passing(request, call_next):
    return await call_next(request)


app = Starlette(routes=[Route("/{name}", answer, methods=["POST"])], middleware=[Middleware(BaseHTTPMiddleware, dispatch=passing)])
