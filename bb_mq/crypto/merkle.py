"""RFC 6962 Merkle trees over SHA-256."""

from collections.abc import Sequence
from hashlib import sha256

from bb_mq.crypto.bulk import hash_rows
from bb_mq.errors import Invalid

HASH_BYTES = 32
EMPTY_ROOT = sha256().digest()


def leaf_hash(entry: bytes) -> bytes:
    return sha256(b"\0" + entry).digest()


def leaf_hashes(entries: Sequence[bytes]) -> list[bytes]:
    if len(entries) == 1:
        return [leaf_hash(entries[0])]
    return hash_rows([b"\0"] * len(entries), entries)


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()


def _parents(level: Sequence[bytes]) -> list[bytes]:
    # Carrying an odd node up unchanged gives the same tree as the RFC's split at a power of two.
    parents = hash_rows([b"\1"] * (len(level) // 2), level[:-1:2], level[1::2])
    if len(level) % 2:
        parents.append(level[-1])
    return parents


def root(hashes: Sequence[bytes]) -> bytes:
    """The root over these leaf hashes, or over the roots of equal subtrees."""
    while len(hashes) > 1:
        hashes = _parents(hashes)
    return hashes[0] if hashes else EMPTY_ROOT


class Tree:
    """A tree over at least one leaf hash, kept whole so that any path can be read off."""

    def __init__(self, leaves: list[bytes]) -> None:
        self.leaves = leaves
        self._levels: list[list[bytes]] = []
        level = leaves
        while len(level) > 1:
            self._levels.append(level)
            level = _parents(level)
        self.root = level[0]

    def path(self, index: int) -> list[bytes]:
        path = []
        for level in self._levels:
            if index ^ 1 < len(level):
                path.append(level[index ^ 1])
            index >>= 1
        return path


def root_from_path(leaf: bytes, index: int, size: int, path: Sequence[bytes]) -> bytes:
    """The root that an inclusion proof leads to."""
    if not 0 <= index < size:
        raise Invalid(f"a tree of {size} has no leaf {index}")
    inner = (index ^ (size - 1)).bit_length()  # levels below where the path meets the right edge
    length = inner + (index >> inner).bit_count()
    if len(path) != length or any(len(each) != HASH_BYTES for each in (leaf, *path)):
        raise Invalid("the Merkle path has the wrong length")
    node = leaf
    for level, sibling in enumerate(path):
        on_left = level >= inner or index >> level & 1
        node = node_hash(sibling, node) if on_left else node_hash(node, sibling)
    return node
