"""Batches, as flat buffers: how they are named, and the one door through which they are read."""

import struct
from array import array
from collections.abc import Iterable, Sequence
from hashlib import sha256
from io import BytesIO
from itertools import accumulate, pairwise
from operator import lt
from typing import NamedTuple

from bb_mq.crypto import merkle
from bb_mq.crypto.bulk import hash_bodies
from bb_mq.errors import Invalid
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.rules import Rules
from bb_mq.formats.tags import tag
from bb_mq.limits import MAX_BATCH_BYTES, MAX_BATCH_ITEMS, MAX_BODY_BYTES, MAX_ENTRY_BYTES
from bb_mq.protocol.wire.messages import Fields, RawBatch, decoder

_AFTER_LABEL_BYTES = 33  # a NUL and the body's hash


def pack_numbers(numbers: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(numbers)}I", *numbers)


def unpack_numbers(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f"<{len(data) // 4}I", data)


def entries_of(labels: Iterable[bytes], bodies: Sequence[bytes]) -> list[bytes]:
    """A label is `key NUL kind`."""
    return list(map(b"\0".join, zip(labels, hash_bodies(bodies), strict=True)))


def labels_of(entries: Iterable[bytes]) -> bytes:
    return b"\n".join([entry[:-_AFTER_LABEL_BYTES] for entry in entries])


def key_hashes(entries: Sequence[bytes]) -> list[int]:
    """Python keys this hash afresh in each process, so a poster cannot aim for collisions."""
    return [hash(entry.partition(b"\0")[0]) for entry in entries]


def kind_of(entry: bytes) -> str:
    return entry[entry.index(0) + 1 : -_AFTER_LABEL_BYTES].decode()


class Entries:
    """Encoded entries in one buffer, at a fraction of the memory of a list."""

    __slots__ = ("_bounds", "_joined")

    def __init__(self, joined: bytes, lengths: Sequence[int]) -> None:
        self._joined = joined
        self._bounds = array("I", accumulate(lengths, initial=0))

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __getitem__(self, position: int) -> bytes:
        return self._joined[self._bounds[position] : self._bounds[position + 1]]

    def all(self) -> list[bytes]:
        joined = self._joined
        return [joined[start:end] for start, end in pairwise(self._bounds)]


class Listing(Fields, frozen=True):
    """A batch without its bodies, as it is stored."""

    salt: bytes
    root: bytes
    joined_entries: bytes
    entry_lengths: bytes
    body_lengths: bytes

    @property
    def size(self) -> int:
        return len(self.body_lengths) // 4

    def entries(self) -> Entries:
        return Entries(self.joined_entries, unpack_numbers(self.entry_lengths))

    def body_bytes(self) -> int:
        return sum(unpack_numbers(self.body_lengths))

    def weight_bytes(self) -> int:
        return len(self.joined_entries) + self.body_bytes()

    def describes(self, bodies: bytes) -> bool:
        """Whether these are the batch's bodies, by their hashes."""
        lengths = unpack_numbers(self.body_lengths)
        if sum(lengths) != len(bodies):
            return False
        hashes = hash_bodies(list(map(BytesIO(bodies).read, lengths)))
        return hashes == [entry[-32:] for entry in self.entries().all()]

    def with_bodies(self, bodies: bytes) -> RawBatch:
        return RawBatch(self.salt, labels_of(self.entries().all()), self.body_lengths, bodies)


decode_listing = decoder(Listing)


class Batch(NamedTuple):
    """A well-formed batch: sorted, within the limits and the rules, and hashed by this process."""

    name: bytes
    listing: Listing
    entries: list[bytes]
    leaves: list[bytes]
    bodies: bytes


def salt_of(link_key: bytes, nonce: bytes) -> bytes:
    return sha256(tag("salt") + link_key + nonce).digest()


def name_of(manifest: Manifest, period: int, salt: bytes, size: int, root: bytes) -> bytes:
    """A batch's root, made particular to one post by one poster in one period.

    A peer judges each name once, so a replay cannot overturn a refusal; and nobody can have
    another poster's batch refused by sending it first.
    """
    fields = period.to_bytes(8) + salt + size.to_bytes(2) + root
    return sha256(tag("batch") + manifest.board_id + fields).digest()


def post_message(name: bytes) -> bytes:
    """What a poster signs."""
    return tag("post") + name


def open_batch(
    manifest: Manifest, period: int, sent: RawBatch, *, certified: bool = False
) -> Batch:
    """`certified`: the caller keeps the batch only if its name has t endorsements.

    Its endorsers have then matched its keys, perhaps with more patience than we have.
    """
    rules = manifest.rules.without_pattern if certified else manifest.rules
    size, odd = divmod(len(sent.lengths), 4)
    if odd or not 1 <= size <= MAX_BATCH_ITEMS:
        raise Invalid(f"a batch holds 1 to {MAX_BATCH_ITEMS} items")
    if len(sent.labels) > size * MAX_ENTRY_BYTES or sent.labels.count(b"\n") != size - 1:
        raise Invalid("the batch's keys do not match its size")
    lengths = unpack_numbers(sent.lengths)
    if max(lengths) > MAX_BODY_BYTES or len(sent.bodies) > MAX_BATCH_BYTES:
        raise Invalid("the limits are 16 MiB for a body and 32 MiB for a batch")
    if sum(lengths) != len(sent.bodies):
        raise Invalid("the batch's bodies do not match their lengths")
    labels = sent.labels.split(b"\n")
    if not rules.all_plain(sent.labels):
        _check_labels(rules, labels)
    entries = entries_of(labels, list(map(BytesIO(sent.bodies).read, lengths)))
    if not all(map(lt, entries, entries[1:], strict=False)):
        raise Invalid("the batch is not sorted, or repeats an item")
    leaves = merkle.leaf_hashes(entries)
    root = merkle.root(leaves)
    entry_lengths = pack_numbers(list(map(len, entries)))
    listing = Listing(sent.salt, root, b"".join(entries), entry_lengths, sent.lengths)
    name = name_of(manifest, period, sent.salt, size, root)
    return Batch(name, listing, entries, leaves, sent.bodies)


def _check_labels(rules: Rules, labels: list[bytes]) -> None:
    for label in labels:
        try:
            key, _, kind = label.decode().partition("\0")
        except UnicodeDecodeError:
            raise Invalid("a key is not UTF-8") from None
        if fault := rules.fault(key, kind):
            raise Invalid(fault)
