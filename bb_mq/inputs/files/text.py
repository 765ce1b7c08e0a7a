"""Bytes into text, in whichever encoding they were saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from bb_mq.formats.files import marked_encoding
from bb_mq.inputs.messages import Fault, Note

BYTE_ORDER_MARK = "\ufeff"
_NOT_FOR_FILES = {"idna", "punycode", "raw-unicode-escape", "unicode-escape", "utf-7"}

# Windows-1252 takes nearly any bytes, so these signs must tell when a file is something else.
_NOT_WESTERN = re.compile(
    rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}"  # UTF-8
    rb"|[\x80-\x84\x86-\x90\x98-\x9f\xa1-\xff]{4}"  # Cyrillic, Greek, Chinese
    rb"|[\x83\x86-\x89\x98][\x80-\xff]|[\x80-\xff][\x83\x86-\x89\x98]|\x83[@-~]"  # Shift JIS
    rb"|[a-z][\x82\x88\x8a\x8c\x8e\x9f]"  # the accents of DOS and Mac Roman
    rb"|[\x81\x8d\x8f\x90\x9d]"  # unassigned
)
_NOT_WESTERN_BYTES = 4  # the longest of those signs
_SETTLE = "save the file as UTF-8, or name its encoding, as in --encoding windows-1252"


class Chunk(NamedTuple):
    """Some text, and the line that it starts on. No CRLF is split between two chunks."""

    line: int
    text: str


def line_ends(text: str) -> int:
    codes = np.frombuffer(text.encode(), np.uint8)  # several times quicker than `str.count`
    ends = codes == ord("\n")
    if "\r" in text:
        returns = codes == ord("\r")
        ends[1:] &= ~returns[:-1]
        ends |= returns
    return int(np.count_nonzero(ends))


def codec_named(name: str) -> str | None:
    """Python's own name for an encoding, or None if files are not saved in one of that name."""
    with suppress(LookupError, ValueError):
        "".encode(name)  # raises for a codec such as rot13 or base64
        if (codec := codecs.lookup(name).name) not in _NOT_FOR_FILES:
            return codec
    return None


def decoded(blocks: Iterator[bytes], encoding: str | None, note: Note) -> Iterator[Chunk]:
    """The text without its byte-order mark. A file's own mark outranks `encoding`."""
    first = next(blocks, b"")
    encoding = marked_encoding(first) or encoding
    blocks = chain([first], blocks)
    line, held = 1, ""
    try:
        for piece in _as(encoding, blocks) if encoding else _unmarked(blocks, note):
            text = held + piece
            text, held = (text[:-1], "\r") if text.endswith("\r") else (text, "")
            if text:
                yield Chunk(line, text)
                line += line_ends(text)
    except _Undecodable as error:
        raise Fault(str(error), line + line_ends(held + error.before)) from None
    if held:
        yield Chunk(line, held)


class _Undecodable(Exception):
    """`before` is the text between the last good piece and the fault."""

    def __init__(self, message: str, before: str) -> None:
        super().__init__(message)
        self.before = before


def _as(encoding: str, blocks: Iterator[bytes]) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield from map(decoder.decode, blocks)
        yield decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        codec = encoding if error.encoding == "charmap" else error.encoding
        raise _Undecodable(
            f"expected {encoding.removesuffix('-sig').upper()}, but the byte "
            f"0x{error.object[error.start]:02X} is not ({error.reason})",
            error.object[: error.start].decode(codec, "replace"),
        ) from None
    except UnicodeError as error:
        raise _Undecodable(f"expected {encoding.upper()}: {error}", "") from None


def _unmarked(blocks: Iterator[bytes], note: Note) -> Iterator[str]:
    """UTF-8, unless the very first character outside ASCII is not. A mixture is refused."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    only_ascii = True
    for block in chain(filter(None, blocks), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode()
            if not (only_ascii and before.isascii()):
                raise _Undecodable(
                    f"the byte 0x{error.object[error.start]:02X} is not UTF-8, though the text "
                    f"before it is; {_SETTLE}",
                    before,
                ) from None
            yield from _western(chain([error.object], blocks))
            note("not UTF-8, so read as Windows-1252; if that is wrong, give --encoding")
            return
        only_ascii = only_ascii and text.isascii()
        yield text


def _western(blocks: Iterator[bytes]) -> Iterator[str]:
    tail = b""
    for block in blocks:
        if not block.isascii() and (found := _NOT_WESTERN.search(tail + block)):
            raise _Undecodable(
                f"the file is not all UTF-8, and the bytes {found[0].hex(' ').upper()} are "
                f"unlikely in Windows-1252; {_SETTLE}",
                block[: max(0, found.start() - len(tail))].decode("cp1252"),
            )
        tail = (tail + block[-_NOT_WESTERN_BYTES:])[-_NOT_WESTERN_BYTES:]
        yield block.decode("cp1252")
