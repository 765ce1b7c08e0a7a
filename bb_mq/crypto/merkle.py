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
    _check_shape([leaf, *path], 1 + inner + (index >> inner).bit_count())
    node = leaf
    for level, sibling in enumerate(path):
        on_left = level >= inner or index >> level & 1
        node = node_hash(sibling, node) if on_left else node_hash(node, sibling)
    return node


def check_consistency(
    old_size: int, old_root: bytes, size: int, new_root: bytes, proof: Sequence[bytes]
) -> None:
    """Raise unless `proof` shows that the new tree extends the old one."""
    if not 0 < old_size <= size:
        raise Invalid(f"no proof leads from a tree of {old_size} to one of {size}")
    if old_size == size:
        if proof or old_root != new_root:
            raise Invalid("two trees of one size differ")
        return
    # The proof is an inclusion path for the old tree's last full subtree; its left turns alone
    # rebuild the old root.
    height = (old_size & -old_size).bit_length() - 1
    index, width = (old_size - 1) >> height, ((size - 1) >> height) + 1
    nodes = [old_root, *proof] if index == 0 else list(proof)
    if not nodes or root_from_path(nodes[0], index, width, nodes[1:]) != new_root:
        raise Invalid("the consistency proof does not lead to the new root")
    inner = (index ^ (width - 1)).bit_length()
    node = nodes[0]
    for level, sibling in enumerate(nodes[1:]):
        if level >= inner or index >> level & 1:
            node = node_hash(sibling, node)
    if node != old_root:
        raise Invalid("the consistency proof does not lead to the old root")


def _check_shape(hashes: Sequence[bytes], count: int) -> None:
    if len(hashes) != count or any(len(each) != HASH_BYTES for each in hashes):
        raise Invalid("the Merkle path has the wrong length")
