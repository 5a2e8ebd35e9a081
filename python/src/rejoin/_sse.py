import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from ._errors import RejoinError

# The most that one event may take up: four times the gateway's default limit.
MAX_FRAME = 128 << 20


class Frame(NamedTuple):
    id: str
    name: str
    data: str


class Blocks:
    """Cuts a gateway's SSE, whose lines end in LF, into the lines of each frame. Comments are dropped, and so is a frame that is cut short."""

    def __init__(self) -> None:
        self._partial = bytearray()
        self._lines: list[bytes] = []
        self._size = 0

    @property
    def in_frame(self) -> bool:
        return bool(self._partial or self._lines)

    def feed(self, chunk: bytes) -> Iterator[list[bytes]]:
        *lines, rest = chunk.split(b"\n")
        if lines and self._partial:
            lines[0], self._partial = bytes(self._partial) + lines[0], bytearray()
        self._partial += rest
        for line in lines:
            if not line and self._lines:
                whole, self._lines, self._size = self._lines, [], 0
                yield whole
            elif line and not line.startswith(b":"):
                self._lines.append(line)
                self._size += len(line) + 1
        if self._size + len(self._partial) > MAX_FRAME:
            raise too_large()


def too_large() -> RejoinError:
    return RejoinError("event_too_large", f"an event is over the client's limit of {MAX_FRAME >> 20} MiB")


class FrameParser:
    def __init__(self) -> None:
        self._blocks = Blocks()
        self.retry_after = 0.0

    def feed(self, chunk: bytes) -> Iterator[Frame]:
        for lines in self._blocks.feed(chunk):
            fields, data = {}, []
            for line in lines:
                key, _, value = line.decode(errors="replace").partition(":")
                fields[key] = value.removeprefix(" ")
                if key == "data":
                    data.append(fields[key])
            if re.fullmatch("[0-9]{1,9}", fields.get("retry", "")):
                self.retry_after = int(fields["retry"]) / 1000
            if data:
                yield Frame(fields.get("id", ""), fields.get("event") or "message", "\n".join(data))


def to_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def encode(name: str | None, data: str) -> bytes:
    lines = [f"event: {name}"] if name else []
    lines += (f"data: {line}" for line in re.split(r"\r\n|\r|\n", data))
    return "\n".join(lines).encode() + b"\n\n"
