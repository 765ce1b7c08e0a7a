"""The board's files."""

import struct
from collections import namedtuple
from itertools import count
from pathlib import Path

from .admission import check_admission
from .chain import Chain, verify_checkpoint
from .crypto import leaf, merkle_root
from .entries import MAX_BODY, Published, check_log, parse_period
from .notation import Invalid, chunks, digest, reading, require, sized

Board = namedtuple("Board", "chain checkpoint last_period published bodies")


def read(folder, name):
    path = Path(folder, name)
    require(path.is_file(), f"{name} is missing")
    return path.read_bytes()


def tile_name(level, number, width):
    groups = [group.zfill(3) for group in f"{number:,}".split(",")]
    name = "/".join(["tile", str(level), *("x" + group for group in groups[:-1]), groups[-1]])
    return name if width == 256 else f"{name}.p/{width}"


def tiles(level, total):
    """The name, start and stop of each file that holds a level's first `total` members."""
    for start in range(0, total, 256):
        stop = min(start + 256, total)
        yield tile_name(level, start // 256, stop - start), start, stop


def read_entries(folder, size):
    entries = []
    for name, start, stop in tiles("entries", size):
        data, at = read(folder, name), 0
        for _ in range(start, stop):
            (length,) = struct.unpack_from(">H", data, at)
            at += 2 + length
            entries.append(data[at - length : at])
        require(at == len(data), f"{name} has the wrong length")
    return entries


def check_tiles(folder, entries, sizes):
    """Compare the tiles and bundles of a log of each of these sizes with what `entries` give."""

    def compare(level, members, totals):
        for name, start, stop in {tile for total in totals for tile in tiles(level, total)}:
            require(read(folder, name) == b"".join(members[start:stop]), f"{name} is wrong")

    compare("entries", [sized(entry) for entry in entries], sizes)
    hashes = [leaf(entry) for entry in entries]
    for level in count():
        if not hashes:
            break
        compare(level, hashes, [size // 256**level for size in sizes])
        hashes = [merkle_root(tile) for tile in chunks(hashes, 256) if len(tile) == 256]


def read_bodies(folder, period, items):
    for k, group in enumerate(chunks(items, 1024)):
        name = f"bodies/{period}/{k}"
        data, at = read(folder, name), 4 * len(group)
        for item, length in zip(group, struct.unpack_from(f">{len(group)}I", data), strict=True):
            body = data[at : at + length]
            require(length <= MAX_BODY and digest(body) == item.body_hash, f"wrong body in {name}")
            at += length
            yield body
        require(at == len(data), f"{name} has the wrong length")


def successor_name(manifest):
    return f"successors/{manifest.board_id.hex()}.json"


def read_successor(folder, manifest):
    shown = Chain(read(folder, name := successor_name(manifest)))
    is_next = not shown.pending and shown.own.succeeds[:32] == manifest.board_id
    require(is_next, f"{name} is not the successor")
    return shown


def follow(chain, folder):
    """The chain that the board's checkpoint needs, and that checkpoint."""
    note = read(folder, "checkpoint")
    while True:
        last = chain.manifests[-1]
        try:
            newest = verify_checkpoint(chain, note)
        except Invalid:
            if not Path(folder, successor_name(last)).is_file():
                raise
        else:
            entry = read_entries(folder, newest.size)[-1]
            ends = parse_period(entry) if entry.startswith(b"\0handover") else None
            if not ends or ends.board_id != last.board_id:
                return chain, newest
        chain = chain.joined(read_successor(folder, last))


@reading("board")
def verify_board(chain, folder):
    chain, newest = follow(chain, folder)
    entries = read_entries(folder, newest.size)
    leaves = [leaf(entry) for entry in entries]
    require(merkle_root(leaves) == newest.root, "the entries do not give the root")
    periods = check_log(chain, entries)
    for manifest, ((_, size, root), _) in zip(chain.manifests, chain.handovers, strict=False):
        if size <= newest.size:
            require(merkle_root(leaves[:size]) == root, "log of a fork")
            chain.joined(read_successor(folder, manifest))
    sizes = [period.first + len(items) + 1 for period, items in periods]
    check_tiles(folder, entries, sizes)

    published, bodies = [], []
    for (period, items), size in zip(periods, sizes, strict=True):
        name = f"checkpoints/{period.number}"
        checkpoint = verify_checkpoint(chain, read(folder, name))
        require(checkpoint.size == size, f"{name} is of another period")
        require(checkpoint.root == merkle_root(leaves[:size]), f"{name} is of a fork")
        published += [Published(item, period.number) for item in items]
        bodies += read_bodies(folder, period.number, items)
    board = Board(chain, newest, periods[-1][0], published, bodies)
    check_admission(board, lambda name: read(folder, f"admission/{name}"))
    return board


def promise_kept(board, receipt):
    """Is the receipt's item on a verified board in time? None while that is still open."""
    if any(item == receipt.item and period <= receipt.period for item, period in board.published):
        return True
    return False if board.last_period.final or board.last_period.number >= receipt.period else None
