"""A splicer joins the bodies of several connections into the one body that an unbroken connection would have had."""

import re
import zlib

from ._errors import RejoinError
from ._sse import MAX_FRAME, Blocks, too_large

_FINAL_FRAME = re.compile(rb'^(data: (\[DONE\]$|\{"type":"error","errorText")|event: (error|message_stop|response\.(completed|incomplete|failed))$)', re.MULTILINE)


class FrameSplicer:
    """For SSE. Frames are held until one has an id, so the parser never sees what the next connection will send again."""

    def __init__(self, cursor: str) -> None:
        self.cursor = cursor
        self._released = b""
        self.restart()

    def restart(self) -> None:
        self._blocks = Blocks()
        self._held = bytearray()

    def feed(self, chunk: bytes) -> bytes:
        ready = bytearray()
        for lines in self._blocks.feed(chunk):
            self._held += b"\n".join(lines) + b"\n\n"
            if len(self._held) > MAX_FRAME:
                raise too_large()
            if ids := [line for line in lines if line.startswith(b"id:")]:
                self.cursor, self._released = ids[-1][3:].decode().strip(), bytes(self._held[:256])
                ready += self._held
                self._held = bytearray()
        return bytes(ready)

    @property
    def last_words(self) -> bytes:
        """Whole frames that no id has followed. At a clean end they are the gateway's last word, such as a failure."""
        return b"" if self._blocks.in_frame else bytes(self._held)

    @property
    def concluded(self) -> bool:
        """Whether the reader has been given a dialect's end marker or error, and nothing since."""
        return _FINAL_FRAME.search(self._released) is not None


class _Place:
    """A place in a body, the same with or without heartbeats: those are spaces and newlines at the start of a line."""

    def __init__(self) -> None:
        self.count = self.checksum = self.blanks = 0
        self._line_start = True

    def is_blank(self, byte: int) -> bool:
        return self._line_start and byte in b" \n"

    def advance(self, chunk: bytes, at: int, most: int) -> int:
        """Passes one blank, or up to `most` bytes of one line, and returns where that ends."""
        if self.is_blank(chunk[at]):
            self.blanks += 1
            return at + 1
        end = min(chunk.find(b"\n", at) + 1 or len(chunk), at + most)
        self.count, self.checksum, self.blanks = self.count + end - at, zlib.crc32(chunk[at:end], self.checksum), 0
        self._line_start = chunk[end - 1 : end] == b"\n"
        return end


class ByteSplicer:
    """For bodies with no ids. Each connection reads from the same point, and what the reader has is checked and skipped."""

    def __init__(self, cursor: str) -> None:
        self.cursor = cursor
        self._delivered = _Place()
        self._skipped: _Place | None = None

    @property
    def behind(self) -> bool:
        return self._skipped is not None and self._skipped.count < self._delivered.count

    def restart(self) -> None:
        self._skipped = _Place()

    def feed(self, chunk: bytes) -> bytes:
        at = start = self._skip(chunk)
        while at < len(chunk):
            at = self._delivered.advance(chunk, at, len(chunk))
        return chunk[start:]

    def _skip(self, chunk: bytes) -> int:
        skipped, delivered, at = self._skipped, self._delivered, 0
        while skipped and at < len(chunk):
            if skipped.count == delivered.count and (skipped.blanks == delivered.blanks or not skipped.is_blank(chunk[at])):
                self._skipped = None
                break
            at = skipped.advance(chunk, at, delivered.count - skipped.count)
            if skipped.count == delivered.count and skipped.checksum != delivered.checksum:
                raise rewound()
        return at


def rewound() -> RejoinError:
    return RejoinError("rewound", "the run was rewound past bytes already delivered: read it again from the start")
