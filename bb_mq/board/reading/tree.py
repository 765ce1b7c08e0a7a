"""The log under one head. Tiles and bundles go in; only what hashes up to that head comes out.

The unfinished tiles at the tree's right edge give the root. Every full tile or bundle then hashes
to one node of a tile above it, so any part of the log is checked by reading a few files.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from bb_mq.board import layout
from bb_mq.board.layout import TILE_HEIGHT, WIDTH
from bb_mq.board.reading.hosts import Hosts, errors_about
from bb_mq.board.reading.sources import Missing, Source, Withheld
from bb_mq.crypto import merkle
from bb_mq.errors import Error, Invalid
from bb_mq.formats.checkpoint import Head

CACHED_FILES = 64
_MISMATCH = "does not match the checkpoint"


def root_of_edge(tiles: Sequence[list[bytes]]) -> bytes:
    """The root, from the unfinished tile of each level, lowest first.

    The root of each such tile counts as one more hash at the end of the tile above it.
    """
    below: list[bytes] = []
    for hashes in tiles:
        if hashes:
            below = [merkle.root(hashes + below)]
    return merkle.root(below)


class Tree:
    def __init__(self, head: Head, hosts: Hosts) -> None:
        self.head = head
        self._hosts = hosts
        self._tiles: OrderedDict[tuple[int, int], list[bytes]] = OrderedDict()
        self._bundles: OrderedDict[int, list[bytes]] = OrderedDict()
        self.edge = hosts.fetch(self._read_edge)

    def width(self, level: int, number: int) -> int:
        return min(WIDTH, (self.head.size >> TILE_HEIGHT * level) - number * WIDTH)

    def tile(self, level: int, number: int) -> list[bytes]:
        if self.width(level, number) < WIDTH:
            return self.edge[level]
        hashes = self._tiles.get((level, number))
        if hashes is None:
            parent = self._parent(level, number)
            hashes = self._hosts.fetch(partial(self._full_tile, level, number, parent))
        return _keep(self._tiles, (level, number), hashes)

    def bundle(self, number: int) -> list[bytes]:
        entries = self._bundles.get(number)
        if entries is None:
            full = self.width(0, number) == WIDTH
            parent = self._parent(0, number) if full else merkle.root(self.edge[0])
            entries = self._hosts.fetch(partial(self._checked_bundle, number, parent))
        return _keep(self._bundles, number, entries)

    def entry(self, index: int) -> bytes:
        return self.bundle(index // WIDTH)[index % WIDTH]

    def node(self, start: int, stop: int) -> bytes:
        """The hash of the subtree over these entries. With `start` 0, the root at size `stop`."""
        tiles = []
        for level, (_, width) in enumerate(layout.edge(stop - start)):
            number, at = divmod((stop >> TILE_HEIGHT * level) - width, WIDTH)
            tiles.append(self.tile(level, number)[at : at + width] if width else [])
        return root_of_edge(tiles)

    def last_path(self) -> list[bytes]:
        """The Merkle path of the last entry: the whole subtrees to its left, the smallest first."""
        index = self.head.size - 1
        spans = [1 << bit for bit in range(index.bit_length()) if index >> bit & 1]
        return [self.node(start := index & -2 * span, start + span) for span in spans]

    def holds(self, head: Head) -> bool:
        """Whether this log is, or extends, the one with that head."""
        return head.size <= self.head.size and self.node(0, head.size) == head.root

    def _parent(self, level: int, number: int) -> bytes:
        return self.tile(level + 1, number // WIDTH)[number % WIDTH]

    def _full_tile(self, level: int, number: int, parent: bytes, source: Source) -> list[bytes]:
        hashes = read_tile(source, level, number, WIDTH)
        if merkle.root(hashes) != parent:
            raise Invalid(f"{source.name}/{layout.tile_path(level, number)}: {_MISMATCH}")
        return hashes

    def _checked_bundle(self, number: int, parent: bytes, source: Source) -> list[bytes]:
        width = self.width(0, number)
        entries = read_bundle(source, number, width)
        leaves = merkle.leaf_hashes(entries)
        if merkle.root(leaves) == parent:
            _keep(self._tiles, (0, number), leaves)  # so that a proof need not fetch this tile
            return entries
        what = _MISMATCH
        with suppress(Error):
            pairs = enumerate(zip(leaves, self.tile(0, number), strict=True), number * WIDTH)
            what = f"entry {next(index for index, (a, b) in pairs if a != b)} {what}"
        raise Invalid(f"{source.name}/{layout.bundle_path(number, width)}: {what}")

    def _read_edge(self, source: Source) -> list[list[bytes]]:
        places = layout.edge(self.head.size)
        tiles = [
            read_tile(source, level, number, width) if width else []
            for level, (number, width) in enumerate(places)
        ]
        if root_of_edge(tiles) == self.head.root:
            return tiles
        # To name the bad tile, rebuild each from the files below it, and see which fixes the root.
        suspects = [level for level, hashes in enumerate(tiles) if hashes]
        for level in suspects:
            with suppress(Error):
                mended = _rebuild_tile(source, level, *places[level])
                if root_of_edge([*tiles[:level], mended, *tiles[level + 1 :]]) == self.head.root:
                    suspects = [level]
                    break
        paths = " or ".join(layout.tile_path(level, *places[level]) for level in suspects)
        raise Invalid(f"{source.name}/{paths}: {_MISMATCH}")


def read_tile(source: Source, level: int, number: int, width: int) -> list[bytes]:
    """Not verified."""
    path = partial(layout.tile_path, level, number)
    return _read(source, path, width, layout.MAX_TILE_BYTES, layout.parse_tile)


def read_bundle(source: Source, number: int, width: int) -> list[bytes]:
    """Not verified."""
    path = partial(layout.bundle_path, number)
    return _read(source, path, width, layout.MAX_BUNDLE_BYTES, layout.parse_bundle)


def _read(
    source: Source,
    path: Callable[[int], str],
    width: int,
    limit_bytes: int,
    parse: Callable[[bytes, int], list[bytes]],
) -> list[bytes]:
    try:
        with errors_about(source, path(width)):
            return parse(source.read(path(width), limit_bytes), width)
    except Missing, Withheld:
        # tlog-tiles lets a host drop a partial file once it has the full one.
        if width < WIDTH:
            with suppress(Missing):
                return _read(source, path, WIDTH, limit_bytes, parse)[:width]
        raise


def _rebuild_tile(source: Source, level: int, number: int, width: int) -> list[bytes]:
    if level == 0:
        return merkle.leaf_hashes(read_bundle(source, number, width))
    below = range(number * WIDTH, number * WIDTH + width)
    return [merkle.root(read_tile(source, level - 1, each, WIDTH)) for each in below]


def _keep[Key](cache: OrderedDict[Key, list[bytes]], key: Key, value: list[bytes]) -> list[bytes]:
    cache[key] = value
    cache.move_to_end(key)
    if len(cache) > CACHED_FILES:
        cache.popitem(last=False)
    return value
