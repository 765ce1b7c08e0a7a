"""The files of a board's folder: their names and their bytes. Nothing here is verified.

Tiles and entry bundles are those of C2SP tlog-tiles.
"""

import re
import struct
from collections.abc import Iterable, Iterator, Sequence

from bb_mq.crypto.merkle import HASH_BYTES
from bb_mq.errors import Invalid
from bb_mq.limits import MAX_BODY_BYTES, MAX_ENTRY_BYTES

CHECKPOINT = "checkpoint"
MANIFEST = "manifest.json"
PINNED = "admission"
SUCCESSORS = "successors"
TIME = "time"
TOP_NAMES = (
    CHECKPOINT,
    MANIFEST,
    PINNED,
    SUCCESSORS,
    TIME,
    "checkpoints",
    "times",
    "tile",
    "bodies",
)
TILE_HEIGHT = 8
WIDTH = 1 << TILE_HEIGHT  # hashes in a full tile, and entries in a full bundle
BODIES_PER_FILE = 1024
MAX_TILE_BYTES = WIDTH * HASH_BYTES
MAX_BUNDLE_BYTES = WIDTH * (2 + MAX_ENTRY_BYTES)
BODY_LENGTH_BYTES = 4

_pack_length = struct.Struct(">H").pack
_POSITIVE = "[1-9][0-9]{0,17}"
_PUBLIC = re.compile(
    rf"checkpoint|manifest\.json|checkpoints/{_POSITIVE}|bodies/{_POSITIVE}/(?:0|{_POSITIVE})"
    rf"|{PINNED}/[0-9a-f]{{64}}|{SUCCESSORS}/[0-9a-f]{{64}}\.json|time|times/{_POSITIVE}"
    r"|tile/(?:[0-7]|entries)/(?!x000)(?:x[0-9]{3}/){0,5}[0-9]{3}"
    r"(?:\.p/(?:[1-9][0-9]?|1[0-9][0-9]|2[0-4][0-9]|25[0-5]))?"
)


def is_public_path(path: str) -> bool:
    """Whether a board can have a file of this name, spelled in exactly this way."""
    return _PUBLIC.fullmatch(path) is not None


def http_headers(path: str) -> dict[str, str]:
    """How a host serves a board's file, or a page beside it. Those in folders never change."""
    if path in (CHECKPOINT, TIME) or path.startswith(("checkpoints/", "times/")):
        kind = "text/plain; charset=utf-8"
    elif path.endswith(".html"):
        kind = "text/html; charset=utf-8"
    else:
        kind = "application/json" if path.endswith(".json") else "application/octet-stream"
    caching = "public, max-age=31536000, immutable" if "/" in path else "no-cache"
    return {"Content-Type": kind, "Cache-Control": caching}


def checkpoint_path(period: int) -> str:
    return f"checkpoints/{period}"


def times_path(period: int) -> str:
    return f"times/{period}"


def pinned_path(sha256: str) -> str:
    """Of a roll, or of a validator's parameters."""
    return f"{PINNED}/{sha256}"


def successor_path(board_id: bytes) -> str:
    """Of the manifest that took over from the one with this id."""
    return f"{SUCCESSORS}/{board_id.hex()}.json"


def bodies_path(period: int, number: int) -> str:
    return f"bodies/{period}/{number}"


def tile_path(level: int, number: int, width: int = WIDTH) -> str:
    return f"tile/{level}/{_tile_name(number, width)}"


def bundle_path(number: int, width: int = WIDTH) -> str:
    return f"tile/entries/{_tile_name(number, width)}"


def _tile_name(number: int, width: int) -> str:
    name = f"{number % 1000:03}"
    while number := number // 1000:
        name = f"x{number % 1000:03}/{name}"
    return name if width == WIDTH else f"{name}.p/{width}"


def edge(size: int) -> list[tuple[int, int]]:
    """The number and width of the unfinished tile of each level, from 0 up. A width may be 0."""
    return [divmod(size >> shift, WIDTH) for shift in range(0, size.bit_length(), TILE_HEIGHT)]


def parse_tile_path(path: str) -> tuple[int, int, int]:
    """The level, number and width in a tile's public path. A bundle counts as level 0."""
    _, level, name = path.split("/", 2)
    number, _, width = name.partition(".p/")
    digits = number.replace("x", "").replace("/", "")
    return 0 if level == "entries" else int(level), int(digits), int(width or WIDTH)


def parse_tile(data: bytes, width: int) -> list[bytes]:
    if len(data) != width * HASH_BYTES:
        raise Invalid(f"has {len(data)} bytes, where {width} hashes take {width * HASH_BYTES}")
    return [data[at : at + HASH_BYTES] for at in range(0, len(data), HASH_BYTES)]


def encode_bundle(entries: Sequence[bytes]) -> bytes:
    parts = [b""] * (2 * len(entries))
    parts[::2], parts[1::2] = map(_pack_length, map(len, entries)), entries
    return b"".join(parts)


def parse_bundle(data: bytes, width: int) -> list[bytes]:
    entries, end = [], 0
    try:
        for _ in range(width):
            start = end + 2
            end = start + (data[end] << 8 | data[end + 1])
            entries.append(data[start:end])
    except IndexError:
        end = len(data) + 1
    if end > len(data):
        raise Invalid(f"is cut short of its {width} entries")
    if end < len(data):
        raise Invalid(f"goes on after its {width} entries")
    return entries


def encode_bodies(count: int, chunks: Iterable[list[bytes]]) -> Iterator[tuple[int, bytes]]:
    """A body file in parts, each with its offset.

    The table of lengths opens the file, but is known only after all the bodies, so it comes last.
    """
    lengths: list[int] = []
    offset = count * BODY_LENGTH_BYTES
    for chunk in chunks:
        yield offset, (part := b"".join(chunk))
        offset += len(part)
        lengths += map(len, chunk)
        del chunk, part  # free them before the next chunk is loaded
    yield 0, struct.pack(f">{count}I", *lengths)


def parse_bodies(chunks: Iterable[bytes], count: int) -> Iterator[bytes]:
    """The bodies in a file, which can be gigabytes long. Only one body is in memory at a time."""
    stream, held, at = iter(chunks), b"", 0

    def take(length: int) -> bytes:
        nonlocal held, at
        if at + length > len(held):
            pieces, have = [held[at:]], len(held) - at
            while have < length:
                if (chunk := next(stream, None)) is None:
                    raise Invalid("is cut short")
                pieces.append(chunk)
                have += len(chunk)
            held, at = b"".join(pieces), 0
        at += length
        return held[at - length : at]

    for length in struct.unpack(f">{count}I", take(count * BODY_LENGTH_BYTES)):
        if length > MAX_BODY_BYTES:
            raise Invalid(f"claims a body of {length} bytes, past the limit of {MAX_BODY_BYTES}")
        yield take(length)
    if at < len(held) or any(stream):
        raise Invalid(f"goes on after its {count} bodies")
