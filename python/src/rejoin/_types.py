from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any, Literal, TypedDict, TypeVar

from ._errors import RejoinError

Status = Literal["queued", "running", "completed", "failed", "cancelled"]


class StartRequest(TypedDict, total=False):
    """The body of `POST /v1/runs`. Name a `backend`, a `task`, or neither to push the events yourself."""

    id: str
    thread: str
    on_conflict: Literal["reject", "replace"]
    metadata: object
    backend: str
    path: str
    headers: dict[str, str]
    body: object
    task: str
    input: object
    cancel_unread: str


@dataclass(frozen=True, kw_only=True)
class Run:
    """A run as it stood when it was read."""

    id: str
    thread: str | None
    user: str | None
    status: Status
    reason: str | None
    error: str | None
    attempt: int
    events: int
    last_event_id: str | None
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None
    metadata: Any
    backend: str | None
    task: str | None
    retry_of: str | None


@dataclass(frozen=True, kw_only=True)
class StartedRun(Run):
    """A run, and what a page needs to read it."""

    events_url: str
    stream_url: str
    read_token: str


@dataclass(frozen=True, kw_only=True)
class ToolCall:
    """`arguments` is JSON text, as far as it has come."""

    id: str | None
    name: str | None
    arguments: str


@dataclass(frozen=True, kw_only=True)
class Usage:
    input_tokens: int | None
    output_tokens: int | None


@dataclass(frozen=True, kw_only=True)
class Message:
    """A run's answer so far. Following after `last_event_id` continues it. What the stream has not reported is None."""

    status: Status
    last_event_id: str | None
    first_token_ms: int | None
    text: str | None
    reasoning: str | None
    tool_calls: list[ToolCall]
    finish_reason: str | None
    model: str | None
    usage: Usage | None


@dataclass(frozen=True, kw_only=True, slots=True)
class Event:
    """One event of a run. Plain text and binary have the name "rejoin.chunk", and their exact bytes in `raw`."""

    id: str
    name: str
    data: str
    raw: bytes | None = None


@dataclass(frozen=True, kw_only=True)
class Rewind:
    """A new attempt took over: everything after `to` is void. `voided` is what just left the follower's `events`."""

    id: str
    to: str
    voided: list[Event]


@dataclass(frozen=True)
class Live:
    """History is done, and what comes next is live. Comes again after each reconnect."""


@dataclass(frozen=True, kw_only=True)
class Reconnecting:
    """The connection is lost, and the follower is about to try again."""

    error: RejoinError


@dataclass(frozen=True, kw_only=True)
class End:
    status: Status
    reason: str | None
    error: str | None


# A Run comes only from a thread, as each of its runs begins.
Update = Event | Rewind | Live | Reconnecting | Run | End

Reply = TypeVar("Reply", bound=Run | Message | ToolCall | Usage | End)


def parse(kind: type[Reply], reply: Mapping[str, Any]) -> Reply:
    """Fields that a later gateway adds are left out, and those that an earlier one lacks are None."""
    values = {field.name: reply.get(field.name) for field in fields(kind)}
    if values.get("status", "") is None:
        raise RejoinError("bad_response", "the reply has no status: is url a rejoin gateway?")
    for name, value in values.items():
        if value is None:
            continue
        if name.endswith("_at"):
            values[name] = datetime.fromisoformat(value)
        elif name == "usage":
            values[name] = parse(Usage, value)
        elif name == "tool_calls":
            values[name] = [parse(ToolCall, call) for call in value]
    make: Any = kind
    made: Reply = make(**values)
    return made
