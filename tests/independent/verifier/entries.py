"""Entries, and what makes a log sound."""

import re
import struct
import unicodedata
from collections import defaultdict, namedtuple

from .notation import reading, require

Item = namedtuple("Item", "key kind body_hash")
Period = namedtuple("Period", "number first final board_id successor open_kinds")
Published = namedtuple("Published", "item period")

MAX_BODY = 16_777_216
WHITE_SPACE = " \xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))


def valid_key(key):
    return (
        1 <= len(key.encode()) <= 1024
        and unicodedata.is_normalized("NFC", key)
        and not re.search("[\x00-\x1f\x7f-\x9f]", key)
        and key == key.strip(WHITE_SPACE)
    )


@reading("item entry")
def parse_item(entry):
    key, kind, body_hash = entry.split(b"\0", 2)
    require(key and kind and len(body_hash) == 32, "not an item entry")
    return Item(key.decode(), kind.decode(), body_hash)


def parse_period(entry):
    """`successor` and `open_kinds` are empty unless it is a handover entry."""
    match = re.fullmatch(rb"\x00(period|final|handover)\x00(.{48})(.*)", entry, re.DOTALL)
    require(match and len(match[3]) == (40 if match[1] == b"handover" else 0), "not a period entry")
    number, first, board_id = struct.unpack(">QQ32s", match[2])
    return Period(number, first, match[1] == b"final", board_id, match[3][:32], match[3][32:])


def check_log(chain, entries):
    """Return a sound log's periods, each as (period, its items)."""
    periods, items, first = [], [], 0
    under_key, manifest = defaultdict(list), chain.own  # All have the same kinds and pattern.
    for index, entry in enumerate(entries):
        require(not (periods and periods[-1][0].final), "entry after the final one")
        if entry.startswith(b"\0"):
            period = chain.period_at(index, entry)
            require(period.number == len(periods) + 1, "wrong period number")
            require(period.first == first, "wrong first index")
            periods.append((period, items))
            items, first = [], index + 1
            continue
        item = parse_item(entry)
        require(valid_key(item.key), "invalid key")
        require(item.kind in manifest.clashes, "unknown kind")
        pattern = manifest.key_pattern
        require(not pattern.pattern or pattern.fullmatch(item.key), "key is against the pattern")
        require(index == first or entries[index - 1] < entry, "entries out of order")
        for earlier in under_key[item.key]:
            require(earlier != item, "repeated entry")
            require(earlier.kind not in manifest.clashes[item.kind], "clashing entries")
        under_key[item.key].append(item)
        items.append(item)
    require(periods and not items, "the log does not end with a period entry")
    return periods
