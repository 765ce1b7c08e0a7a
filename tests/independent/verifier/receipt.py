"""Receipts."""

import json
import struct
from collections import namedtuple

from .crypto import leaf, parent, split, threshold_signed
from .entries import parse_item
from .notation import chunks, from_base64url, integer, reading, require, tag

Receipt = namedtuple("Receipt", "item period")


@reading("receipt")
def verify_receipt(manifest, text):
    prefix, encoded = "".join(text.split()).split(".", 1)
    require(prefix == "bbr1", f"receipt of version {prefix}")
    fields = from_base64url(encoded)
    hint, period, size, signature, index, length = struct.unpack_from(">4sQH48sHH", fields)
    entry, rest = fields[66 : 66 + length], fields[66 + length :]
    require(hint == manifest.board_id[:4], "receipt of another board")
    require(len(entry) == length and len(rest) % 32 == 0, "receipt has the wrong length")
    require(index < size <= 4096, "bad index or size")
    item = parse_item(entry)
    path = chunks(rest, 32)

    def climb(index, size):
        if size == 1:
            return leaf(entry)
        require(path, "path is too short")
        k, sibling = split(size), path.pop()
        if index < k:
            return parent(climb(index, k), sibling)
        return parent(sibling, climb(index - k, size - k))

    root = climb(index, size)
    require(not path, "path is too long")
    message = tag("receipt") + manifest.board_id + struct.pack(">QH", period, size) + root
    require(threshold_signed(manifest.group_key, message, signature), "bad threshold signature")
    return Receipt(item, period)


@reading("receipt line")
def verify_receipt_line(manifest, line):
    """Verify one line of the output of `bb-mq post`."""
    fields = json.loads(line)
    require(fields["status"] == "receipted", "not receipted")
    item, period = receipt = verify_receipt(manifest, fields["receipt"])
    stated = fields["key"], fields["kind"], fields["body_sha256"], integer(fields["period"])
    proven = item.key, item.kind, item.body_hash.hex(), period
    require(stated == proven, "line disagrees with its receipt")
    return receipt
