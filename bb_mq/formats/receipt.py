"""Receipts: the peers' threshold signature on a batch, with one item's path into that batch."""

import re
import struct
from base64 import urlsafe_b64decode
from binascii import b2a_base64
from collections.abc import Callable
from typing import NamedTuple

from bb_mq.crypto import merkle
from bb_mq.errors import ChainNeeded, Invalid
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import tag
from bb_mq.limits import MAX_BATCH_ITEMS

VERSION = 2  # the newest. Only a successor's receipts need it
_HINT_BYTES = 4
_TEXT = re.compile(r"bbr([1-9][0-9]{0,3})\.(?:([A-Za-z0-9_-]{1,4096})\Z)?")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_FIXED = struct.Struct(">QH48sHH")  # after the hints: period, size, signature, index, entry length
_URL_SAFE = bytes.maketrans(b"+/", b"-_")


def signature_of(receipt: Receipt) -> bytes:
    """The threshold signature, which all the receipts of one batch share."""
    return receipt._batch.signature


def hints_of(manifest: Manifest) -> bytes:
    """How a receipt names its election and then, if they differ, the manifest that signed it."""
    first = manifest.election_id[:_HINT_BYTES]
    return first + manifest.board_id[:_HINT_BYTES] if manifest.succeeds else first


def receipt_message(manifest: Manifest, period: int, size: int, root: bytes) -> bytes:
    """What the peers sign with their shares."""
    return tag("receipt") + manifest.board_id + period.to_bytes(8) + size.to_bytes(2) + root


class SignedBatch(NamedTuple):
    """What the receipts of one batch have in common. Paths are worked out only when asked for."""

    hints: bytes
    period: int
    size: int
    signature: bytes
    path: Callable[[int], list[bytes]]


class Receipt:
    """The peers' promise that an item is on the board by the checkpoint of `period`.

    `str(receipt)` is its portable form, which `Receipt.parse` reads back. A receipt that a client
    returns has been verified already.
    """

    __slots__ = ("_batch", "_entry", "_index")

    def __init__(self, entry: bytes, index: int, batch: SignedBatch) -> None:
        self._entry = entry
        self._index = index
        self._batch = batch

    @property
    def key(self) -> str:
        return Entry.parse(self._entry).key

    @property
    def kind(self) -> str:
        return Entry.parse(self._entry).kind

    @property
    def body_sha256(self) -> str:
        """In hexadecimal."""
        return self._entry[-32:].hex()

    @property
    def period(self) -> int:
        return self._batch.period

    @classmethod
    def parse(cls, text: str) -> Receipt:
        """Read a receipt, ignoring white space. This does not verify it. Raises `Invalid`."""
        text = "".join(text.split())
        match = _TEXT.match(text)
        if match and int(match[1]) > VERSION:
            raise Invalid(
                f"the receipt is in format version {match[1]}, and this bb-mq reads up to "
                f"version {VERSION}; upgrade bb-mq"
            )
        if not match or not match[2]:
            raise Invalid("not a receipt: expected bbr1. or bbr2. and then letters and digits")
        try:
            raw = urlsafe_b64decode(match[2] + "==")
            hint_bytes = _HINT_BYTES * int(match[1])
            hints, raw = raw[:hint_bytes], raw[hint_bytes:]
            period, size, signature, index, length = _FIXED.unpack_from(raw)
        except ValueError, struct.error:
            raise Invalid("the receipt is cut short") from None
        entry, hashes = raw[_FIXED.size : _FIXED.size + length], raw[_FIXED.size + length :]
        path = [hashes[at : at + 32] for at in range(0, len(hashes), 32)]
        receipt = cls(entry, index, SignedBatch(hints, period, size, signature, lambda _: path))
        if len(hashes) % 32 or size > MAX_BATCH_ITEMS or str(receipt) != text:
            raise Invalid("the receipt is cut short or altered")
        key, kind, _ = Entry.parse(entry)
        if _CONTROL.search(key + kind):  # they may be shown before, or without, verification
            raise Invalid("the receipt is altered: its item holds a control character")
        return receipt

    def verify(self, manifest: Manifest) -> None:
        """Raise `Invalid` unless the peers of this board signed this receipt.

        One from after a handover needs a manifest that knows of that handover.
        """
        _, period, size, signature, path = self._batch
        leaf = merkle.leaf_hash(self._entry)
        root = merkle.root_from_path(leaf, self._index, size, path(self._index))
        signer = self._signer(manifest)
        if not signer.signed_by_group(receipt_message(signer, period, size, root), signature):
            raise Invalid("the receipt's signature does not match")

    def _signer(self, manifest: Manifest) -> Manifest:
        """A manifest's signatures count only for its own periods."""
        hints, signer = self._batch.hints, manifest.of_period(self.period)
        if hints == hints_of(signer):
            return signer
        if hints[:_HINT_BYTES] != manifest.election_id[:_HINT_BYTES]:
            raise Invalid("the receipt is from another board")
        is_known = any(hints.endswith(each.board_id[:_HINT_BYTES]) for each in manifest.chain)
        if is_known or signer is not manifest.chain[-1]:
            raise Invalid(f"the receipt is not from the peers that had period {self.period}")
        if hints == hints_of(manifest):  # it has taken over since its file was written
            return manifest
        raise ChainNeeded(
            "the receipt names peers to whom the board may have been handed since this manifest. "
            "Check it against the board, or with a later manifest"
        )

    def __str__(self) -> str:
        hints, period, size, signature, path = self._batch
        fixed = _FIXED.pack(period, size, signature, self._index, len(self._entry))
        text = b2a_base64(hints + fixed + self._entry + b"".join(path(self._index))).rstrip(b"=\n")
        return f"bbr{len(hints) // _HINT_BYTES}.{text.translate(_URL_SAFE).decode()}"

    def __repr__(self) -> str:
        return f"<Receipt for {self.kind} {self.key!r} in period {self.period}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Receipt) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash((self._entry, self._batch.signature))

    def __reduce__(self) -> tuple[Callable[[str], Receipt], tuple[str]]:
        return Receipt.parse, (str(self),)
