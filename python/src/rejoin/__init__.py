"""A client for rejoin. For durable routes, see `rejoin.starlette`."""

from ._client import AsyncClient, Client
from ._errors import RejoinError, RunCancelled
from ._follow import AsyncFollower, Follower
from ._transport import AsyncResumableTransport, ResumableTransport
from ._types import End, Event, Live, Message, Reconnecting, Rewind, Run, StartedRun, ToolCall, Update, Usage
from ._writer import AsyncWriter, Writer

__all__ = [
    "AsyncClient",
    "AsyncFollower",
    "AsyncResumableTransport",
    "AsyncWriter",
    "Client",
    "End",
    "Event",
    "Follower",
    "Live",
    "Message",
    "Reconnecting",
    "RejoinError",
    "ResumableTransport",
    "Rewind",
    "Run",
    "RunCancelled",
    "StartedRun",
    "ToolCall",
    "Update",
    "Usage",
    "Writer",
]
