"""Receipts."""

import json
import struct
from collections import namedtuple

from .crypto import climb, threshold_signed
from .entries import parse_item
from .notation import chunks, from_base64url, integer, reading, require, tag

Receipt = namedtuple("Receipt", "item period")


class NeedsChain(Exception):
    """A receipt may be that of a successor which the reader does not know."""


@reading("receipt")
def verify_receipt(chain, text):
    prefix, encoded = "".join(text.split()).split(".", 1)
    require(prefix in ("bbr1", "bbr2"), f"receipt of version {prefix}")
    fields = from_base64url(encoded)
    if prefix == "bbr2":
        require(fields[:4] == chain.election_id[:4], "receipt of another election")
        fields = fields[4:]
    hint, period, size, signature, index, length = struct.unpack_from(">4sQH48sHH", fields)
    entry, rest = fields[66 : 66 + length], fields[66 + length :]
    require(len(entry) == length and len(rest) % 32 == 0, "receipt has the wrong length")
    require(index < size <= 4096, "bad index or size")
    item = parse_item(entry)
    root = climb(entry, index, size, chunks(rest, 32))

    manifest = chain.with_period(period)
    unknown = all(hint != each.board_id[:4] for each in chain.manifests)
    if prefix == "bbr2" and unknown and manifest is chain.manifests[-1]:
        manifest = chain.pending
        if not manifest or hint != manifest.board_id[:4]:
            raise NeedsChain
    require(hint == manifest.board_id[:4], "receipt of another board")
    require((prefix == "bbr2") == bool(manifest.succeeds), "receipt of the wrong version")
    message = tag("receipt") + manifest.board_id + struct.pack(">QH", period, size) + root
    require(threshold_signed(manifest.group_key, message, signature), "bad threshold signature")
    return Receipt(item, period)


@reading("receipt line")
def verify_receipt_line(chain, line):
    """Verify one line of the output of `bb-mq post`."""
    fields = json.loads(line)
    require(fields["status"] == "receipted", "not receipted")
    item, period = receipt = verify_receipt(chain, fields["receipt"])
    stated = fields["key"], fields["kind"], fields["body_sha256"], integer(fields["period"])
    proven = item.key, item.kind, item.body_hash.hex(), period
    require(stated == proven, "line disagrees with its receipt")
    return receipt
