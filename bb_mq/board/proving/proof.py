"""Key proofs: everything that is published under one key, and that there is nothing more.

A period's entries are sorted, so those of a key stand together. A proof shows that run with its two
neighbours, and the period entry, for every period. One set of hashes ties them all to a checkpoint.
"""

from base64 import b64encode
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import orjson

from bb_mq.board.reading.reader import Board, period_ends
from bb_mq.crypto import merkle
from bb_mq.crypto.note import strict_base64
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.chain import later_of
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.files import check_version
from bb_mq.formats.item import Entry, key_fault, normalise_key
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_MANIFEST_BYTES, MIB

VERSION = 2  # the newest. Only a board that has been handed over needs it
MAX_PROOF_BYTES = 256 * MIB


class TooMany(InputError):
    """A key has more items than the caller allows. Items that do not clash have no limit."""


class Published(NamedTuple):
    """An item on the board, at index `position` in the log."""

    kind: str
    period: int
    body_sha256: bytes
    position: int


class Answer(NamedTuple):
    """All that is under `key` up to the end of `period`, in log order."""

    key: str
    checkpoint: Checkpoint
    period: int
    final: bool
    items: list[Published]

    def report(self) -> dict[str, Any]:
        """The JSON of `lookup --json`."""
        items = [
            {"kind": item.kind, "period": item.period, "body_sha256": item.body_sha256.hex()}
            for item in self.items
        ]
        return {"key": self.key, "period": self.period, "final": self.final, "items": items}


@dataclass(frozen=True)
class KeyProof:
    """A claim, until `verify` has passed it. `entries` are by index, in rising order.

    After a handover it carries the latest `successor`, whose history leads back to any manifest.
    """

    key: str
    checkpoint: bytes
    entries: dict[int, bytes]
    hashes: list[bytes]
    successor: Manifest | None = None

    def encode(self) -> bytes:
        fields: dict[str, Any] = {
            "version": 2 if self.successor else 1,
            "key": self.key,
            "checkpoint": self.checkpoint.decode(),
            "entries": [
                {"index": index, "entry": b64encode(entry).decode()}
                for index, entry in self.entries.items()
            ],
            "hashes": [b64encode(each).decode() for each in self.hashes],
        }
        if self.successor:
            fields["manifest"] = orjson.loads(self.successor.encode())
        return orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE)

    @classmethod
    def parse(cls, data: bytes) -> KeyProof:
        if len(data) > MAX_PROOF_BYTES:
            raise Invalid(f"the proof is longer than the limit of {MAX_PROOF_BYTES} bytes")
        try:
            return cls.from_json(orjson.loads(data))
        except orjson.JSONDecodeError:
            raise Invalid("the proof is not JSON") from None

    @classmethod
    def from_json(cls, fields: object) -> KeyProof:
        try:
            check_version(version := _field(fields, "version", int), VERSION, "the proof")
            successor = _successor(_field(fields, "manifest", dict)) if version > 1 else None
        except InputError as error:
            raise Invalid(str(error)) from None
        entries, last = {}, -1
        for shown in _field(fields, "entries", list):
            if (index := _field(shown, "index", int)) <= last:
                raise Invalid("the proof's entries are not in rising order")
            entries[last := index] = strict_base64(_field(shown, "entry", str))
        hashes = _field(fields, "hashes", list)
        hashes = [strict_base64(each) if isinstance(each, str) else b"" for each in hashes]
        if any(len(each) != merkle.HASH_BYTES for each in hashes):
            raise Invalid("the proof has a malformed hash")
        note = _field(fields, "checkpoint", str).encode()
        return cls(_field(fields, "key", str), note, entries, hashes, successor)

    def verify(self, manifest: Manifest) -> Answer:
        if fault := key_fault(self.key):
            raise Invalid(f"the proof is for no possible key: {fault}")
        manifest = later_of(manifest, self.successor or manifest).chain[-1]  # never a pending one
        checkpoint = Checkpoint.verify(manifest, self.checkpoint)
        size, indexes = checkpoint.head.size, list(self.entries)
        if not indexes or indexes[-1] != size - 1:
            raise Invalid("the proof does not end with the checkpoint's last entry")
        hashes, nodes = iter(self.hashes), dict[tuple[int, int], bytes]()
        try:
            root = _root(self.entries, size, lambda *span: nodes.setdefault(span, next(hashes)))
        except StopIteration:
            root = b""
        if root != checkpoint.head.root or next(hashes, None):
            raise Invalid("the proof's entries and hashes do not lead to its checkpoint's root")
        ends = list(period_ends(manifest, size, self._period_entry))
        items = []
        for index, end in reversed(ends):
            takeover = manifest.of_period(end.period + 1).takeover if end.handover else None
            if takeover and takeover.head.root != _root(
                self.entries, index + 1, lambda start, stop: nodes[start, stop]
            ):
                raise Invalid(f"the log up to period {end.period} is not what was handed over")
            run = indexes[bisect_left(indexes, end.first) : bisect_left(indexes, index)]
            items += self._items(end.period, range(end.first, index), run)
        return Answer(self.key, checkpoint, ends[0][1].period, ends[0][1].final, items)

    def _period_entry(self, index: int) -> bytes:
        if index not in self.entries:
            raise Invalid(f"the proof leaves out a period: it lacks entry {index}")
        return self.entries[index]

    def _items(self, period: int, whole: range, run: list[int]) -> list[Published]:
        """The key's items in one period. Raises unless the proof shows that there are no more.

        `whole` is the indexes of all the period's items, and `run` those that the proof shows.
        """
        if not whole:
            return []
        shown = [Entry.parse(self.entries[index]) for index in run]
        key, keys = self.key.encode(), [entry.key.encode() for entry in shown]
        if not (
            run
            and run[-1] - run[0] == len(run) - 1
            and keys == sorted(keys)
            and (run[0] == whole[0] or keys[0] < key)
            and (run[-1] == whole[-1] or keys[-1] > key)
        ):
            raise Invalid(f"the proof does not show all that period {period} holds under the key")
        return [
            Published(entry.kind, period, entry.body_sha256, index)
            for index, entry in zip(run, shown, strict=True)
            if entry.key == self.key
        ]


def prove(board: Board, key: str, max_items: float = inf) -> KeyProof:
    """The proof for `key`, trimmed and put in NFC. Raises `InputError` if it cannot be a key."""
    key = normalise_key(key)
    if fault := key_fault(key):
        raise InputError(fault)
    prefix, guess, items = key.encode() + b"\0", 0.5, 0
    entries: dict[int, bytes] = {}
    for period in board.periods():
        start = board.search(period, prefix, guess)
        if period.first < start < period.end:
            # A key tends to lie about as far through one period as through the next.
            guess = (start - period.first) / period.items
        for index in range(max(period.first, start - 1), period.end):
            entries[index] = board.tree.entry(index)
            if index >= start and not entries[index].startswith(prefix):
                break
            if (items := items + (index >= start)) > max_items:
                raise TooMany(f"the key has more than the limit of {max_items} items")
        entries[period.end] = board.tree.entry(period.end)
    hashes = []

    def hidden(start: int, stop: int) -> bytes:
        hashes.append(board.tree.node(start, stop))
        return hashes[-1]

    _root(entries, board.size, hidden)
    latest = board.manifest.of_period(board.period + 1)
    return KeyProof(
        key, board.checkpoint.note, entries, hashes, latest if latest.previous else None
    )


def _root(entries: dict[int, bytes], size: int, hidden: Callable[[int, int], bytes]) -> bytes:
    """The root. `hidden` gives, from left to right, each largest subtree with no entry shown."""
    indexes = list(entries)

    def node(start: int, stop: int) -> bytes:
        if bisect_left(indexes, start) == bisect_left(indexes, stop):
            return hidden(start, stop)
        if stop - start == 1:
            return merkle.leaf_hash(entries[start])
        middle = start + (1 << (stop - start - 1).bit_length() - 1)
        return merkle.node_hash(node(start, middle), node(middle, stop))

    return node(0, size)


def _successor(fields: dict[str, Any]) -> Manifest:
    try:
        text = orjson.dumps(fields)
    except orjson.JSONEncodeError:  # it is nested too deeply
        text = b""
    if len(text) > MAX_MANIFEST_BYTES:
        raise Invalid(
            f"the proof's manifest is longer than the limit of {MAX_MANIFEST_BYTES} bytes"
        )
    return Manifest.parse(text.decode(), "what the proof carries")


def _field(fields: object, name: str, kind: type) -> Any:
    if not isinstance(fields, dict) or type(fields.get(name)) is not kind:
        raise Invalid(f"not a key proof: {name!r} is missing or is not of type {kind.__name__}")
    return fields[name]
