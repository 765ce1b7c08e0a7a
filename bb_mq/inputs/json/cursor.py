"""Cuts a stream of JSON into values, each with its own bytes, without parsing them.

Where a value ends depends only on quotes and brackets. numpy finds those for a whole chunk at
once, which is many times quicker than a loop or a regular expression. Whether a value is sound
JSON is for its consumer to check.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from bb_mq.inputs.bounds import MAX_DEPTH_LEVELS
from bb_mq.inputs.files.text import Chunk, line_ends
from bb_mq.inputs.json.syntax import syntax_fault
from bb_mq.inputs.messages import Fault, Misfit, quoted
from bb_mq.limits import MAX_BODY_BYTES, MIB

# Files joined with `cat` keep their byte-order marks.
_SPACE = re.compile(rb"[ \t\r\n]*+(?:\xef\xbb\xbf[ \t\r\n]*+)*")
_AFTER_SCALAR = re.compile(rb"[\s,\]}]")
_QUOTE, _OPEN, _CLOSE = b'"{}'
_CASE_BIT = 0x20  # all that tells [ from {, and ] from }


class _Outline:
    """The offsets just past the strings and containers that end in one chunk."""

    def __init__(self, data: bytes, before: _Outline | None) -> None:
        self.in_string: bool = before.in_string if before else False
        self.depth: int = before.depth if before else 0
        if before and before.escaping:
            data = b" " + data[1:]
        if b"\\" in data:
            data = data.replace(b"\\\\", b"  ").replace(b'\\"', b"  ")
        self.escaping: bool = data.endswith(b"\\")

        codes = np.frombuffer(data, np.uint8)
        braces = codes | _CASE_BIT
        marks = np.flatnonzero((codes == _QUOTE) | (braces == _OPEN) | (braces == _CLOSE))
        quotes = codes[marks] == _QUOTE
        outside = np.logical_xor.accumulate(quotes) == self.in_string
        brackets = marks[outside & ~quotes]
        opens = braces[brackets] == _OPEN
        depths = np.cumsum(np.where(opens, 1, -1)) + self.depth

        too_deep = brackets[depths > MAX_DEPTH_LEVELS]
        self.too_deep_at = int(too_deep[0]) if too_deep.size else len(data)
        self._string_ends = marks[outside & quotes] + 1
        self._container_ends = brackets[~opens] + 1
        self._depths_after = depths[~opens]
        self._ends_by_depth: dict[int, list[int]] = {}
        if marks.size:
            self.in_string = not outside[-1]
        if depths.size:
            self.depth = int(depths[-1])

    def string_end(self, start: int) -> int | None:
        index = self._string_ends.searchsorted(start, "right")
        return int(self._string_ends[index]) if index < self._string_ends.size else None

    def container_end(self, start: int, depth: int) -> int | None:
        ends = self._ends_by_depth.get(depth)
        if ends is None:
            ends = self._container_ends[self._depths_after == depth].tolist()
            self._ends_by_depth[depth] = ends
        index = bisect_right(ends, start)
        return ends[index] if index < len(ends) else None


class Cursor:
    """A place in a stream of JSON. It holds one chunk and at most one value."""

    def __init__(self, chunks: Iterator[Chunk]) -> None:
        self._chunks = chunks
        self._data = b""
        self._at = 0
        self._first_line = 1
        self._outline = _Outline(b"", None)
        self._depth = 0
        self._mark = (1, b"", 0)

    @property
    def line(self) -> int:
        """Where the thing last peeked at or taken starts. Counted only when asked for."""
        first_line, data, at = self._mark
        return first_line + line_ends(data[:at].decode())

    def peek(self) -> bytes:
        """The first byte after any white space, or none at the end."""
        while True:
            data, at = self._data, self._at
            if data[at : at + 2] == b"\n{":
                at += 1
            elif data[at : at + 1] not in b"{," and (space := _SPACE.match(data, at)):
                at = space.end()
            self._at = at
            if at < len(data):
                self._mark = (self._first_line, data, at)
                return data[at : at + 1]
            if not self._load():
                return b""

    def unexpected(self, expected: str) -> Fault:
        if not self.peek():
            return Fault(f"expected {expected}, but the file ends: is it cut short?")
        found = self._data[self._at : self._at + 40].splitlines()[0].decode(errors="ignore")
        if found.startswith(("//", "/*", "#")):
            return Fault(f"expected {expected}, not {quoted(found)}: JSON has no comments")
        return Fault(f"expected {expected}, not {quoted(found)}")

    def step_over(self, byte: bytes) -> None:
        if self.peek() != byte:
            raise self.unexpected(repr(byte.decode()))
        self._at += 1

    def inside(self, closer: bytes) -> Iterator[bytes]:
        """Enter the container just peeked at, and stop at the first byte of each of its parts."""
        self._at += 1
        self._depth += 1
        if self._depth > MAX_DEPTH_LEVELS:
            raise _too_deep()
        first = self.peek()
        while first != closer:
            yield first
            first = self.peek()
            if first == b",":
                self._at += 1
                first = self.peek()
                if first == closer:
                    raise Fault(f"JSON allows no comma before {closer.decode()!r}")
            elif first != closer:
                raise self.unexpected(f"',' or {closer.decode()!r}")
        self._at += 1
        self._depth -= 1

    def take(self) -> bytes:
        """The value just peeked at."""
        start = self._at
        if self._data[start] == _OPEN:  # nearly every record lies within one chunk
            end = self._outline.container_end(start, self._depth)
            if end is not None and end <= self._outline.too_deep_at:
                self._at = end
                return self._data[start:end]
        value = bytearray()
        for piece in self._pieces(value):
            value += piece
            if len(value) > MAX_BODY_BYTES:
                raise syntax_fault(bytes(value), self.line, whole=False) or Misfit(
                    f"the record is larger than the limit of {MAX_BODY_BYTES // MIB} MiB",
                    advice="If it holds a list of records, name that with --records",
                )
        return bytes(value)

    def skip(self) -> None:
        """Pass the value just peeked at, of any size."""
        for _ in self._pieces(bytearray()):
            pass

    def _pieces(self, so_far: bytearray) -> Iterator[bytes]:
        """One value, chunk by chunk. A syntax error in `so_far` explains a value with no end."""
        first = self._data[self._at : self._at + 1]
        while True:
            end = self._end(first)
            piece = self._data[self._at : end]
            if too_deep := self._at + len(piece) > self._outline.too_deep_at:
                # What explains errors recurses, and would overrun the stack on the rest.
                piece = self._data[self._at : self._outline.too_deep_at]
            self._at += len(piece)
            yield piece
            if too_deep:
                raise syntax_fault(bytes(so_far), self.line, whole=False) or _too_deep()
            if end is not None:
                return
            if not self._load():
                raise syntax_fault(bytes(so_far), self.line, whole=False) or Fault(
                    "the file ends inside this value: is it cut short?"
                )

    def _end(self, first: bytes) -> int | None:
        if first in b"{[":
            return self._outline.container_end(self._at, self._depth)
        if first == b'"':
            return self._outline.string_end(self._at)
        after = _AFTER_SCALAR.search(self._data, self._at)
        return after.start() if after else None

    def _load(self) -> bool:
        chunk = next(self._chunks, None)
        if chunk is None:
            return False
        self._first_line, self._data, self._at = chunk.line, chunk.text.encode(), 0
        self._outline = _Outline(self._data, self._outline)
        return True


def _too_deep() -> Fault:
    return Fault(f"the JSON is nested deeper than the limit of {MAX_DEPTH_LEVELS} levels")
