"""A verifier written from docs/formats.md alone, to show that the page is a full specification.

It shares no code with bb-mq, and follows the page's order. Every check raises `Invalid`.
"""

import base64
import json
import re
import struct
import unicodedata
from collections import defaultdict, namedtuple
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from itertools import count, pairwise
from pathlib import Path

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from py_ecc import optimized_bls12_381 as curve
from py_ecc.bls.g2_primitives import pubkey_to_G1, signature_to_G2, subgroup_check
from py_ecc.bls.hash_to_curve import hash_to_G1

Peer = namedtuple("Peer", "name key_name key_id sign_key share_key link_key")
Item = namedtuple("Item", "key kind body_hash")
Period = namedtuple("Period", "number first final")
Receipt = namedtuple("Receipt", "item period")
Checkpoint = namedtuple("Checkpoint", "text size root")
Published = namedtuple("Published", "item period")
Board = namedtuple("Board", "checkpoint last_period published bodies")


class Invalid(Exception):
    pass


def require(condition, reason):
    if not condition:
        raise Invalid(reason)


@contextmanager
def reading(what):
    """Input that cannot be parsed is invalid too."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, struct.error, re.error) as error:
        raise Invalid(f"malformed {what}: {error!r}") from error


# Notation


def digest(*parts):
    return sha256(b"".join(parts)).digest()


def sized(data):
    return struct.pack(">H", len(data)) + data


def tag(name):
    return f"bb-mq/1 {name}\0".encode()


def from_base64(text):
    data = base64.b64decode(text)
    require(base64.b64encode(data).decode() == text, "base64 is not canonical")
    return data


def from_base64url(text):
    data = base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))
    require(base64.urlsafe_b64encode(data).decode().rstrip("=") == text, "base64 is not canonical")
    return data


def from_hex(text, length):
    require(re.fullmatch("[0-9a-fA-F]*", text) and len(text) == 2 * length, "bad hexadecimal")
    return bytes.fromhex(text)


def integer(value):
    require(type(value) is int, f"{value!r} is not an integer")
    return value


# Cryptography

DST = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_"


def leaf(entry):
    return digest(b"\0", entry)


def parent(left, right):
    return digest(b"\1", left, right)


def split(size):
    """The largest power of two below `size`."""
    return 1 << ((size - 1).bit_length() - 1)


def merkle_root(hashes):
    if len(hashes) == 1:
        return hashes[0]
    k = split(len(hashes))
    return parent(merkle_root(hashes[:k]), merkle_root(hashes[k:]))


@cache
def bls_point(data):
    """A point of G1 (48 bytes) or G2 (96). py_ecc names its decoders for keys in G1."""
    with reading("BLS point"):
        point = {48: pubkey_to_G1, 96: signature_to_G2}[len(data)](data)
    require(not curve.is_inf(point) and subgroup_check(point), "BLS point is not in the subgroup")
    return point


@cache
def threshold_signed(group_key, message, signature):
    if len(signature) != 48:
        return False
    hashed = hash_to_G1(message, DST, sha256)
    left = curve.pairing(curve.G2, curve.neg(bls_point(signature)), final_exponentiate=False)
    right = curve.pairing(bls_point(group_key), hashed, final_exponentiate=False)
    return curve.final_exponentiate(left * right) == curve.FQ12.one()


def ed25519_signed(key, message, signature):
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except InvalidSignature:
        return False
    return True


@cache
def sound_ed25519_key(key):
    """Is it a canonical point of prime order? Decoding and addition are RFC 8032's, 5.1."""
    p = 2**255 - 19
    order = 2**252 + 27742317777372353535851937790883648493
    d = -121665 * pow(121666, -1, p) % p

    def add(one, other):
        (x1, y1, z1, t1), (x2, y2, z2, t2) = one, other
        a, b = (y1 - x1) * (y2 - x2), (y1 + x1) * (y2 + x2)
        c, zz = 2 * d * t1 * t2, 2 * z1 * z2
        e, f, g, h = b - a, zz - c, zz + c, b + a
        return e * f % p, g * h % p, f * g % p, e * h % p

    y = int.from_bytes(key, "little") % 2**255  # The sign of x does not change the order.
    square = (y * y - 1) * pow(d * y * y + 1, -1, p) % p
    x = pow(square, (p + 3) // 8, p)
    if x * x % p != square:
        x = x * pow(2, (p - 1) // 4, p) % p
    if y >= p or x == 0 or x * x % p != square:
        return False
    total = (0, 1, 1, 0)
    for bit in f"{order:b}":
        total = add(total, total)
        if bit == "1":
            total = add(total, (x, y, 1, x * y))
    return total[0] == 0 and total[1] == total[2]


# Manifest and board id

NAME = re.compile("[a-z0-9][a-z0-9_-]{0,31}")


def key_id(key_name, material):
    return digest(key_name.encode(), b"\n", material)[:4]


class Manifest:
    """A checked manifest. The check of the share keys' polynomial is optional, and left out."""

    @reading("manifest")
    def __init__(self, text):
        fields = json.loads(text)
        require(integer(fields["version"]) == 1, f"manifest of version {fields['version']}")
        self.origin = fields["origin"]
        require(re.fullmatch("[!-*,-~]{1,200}", self.origin), "bad origin")
        self.group_key = from_hex(fields["group_key"], 96)
        bls_point(self.group_key)
        self.group_key_id = key_id(self.origin, b"\xff" + tag("threshold") + self.group_key)

        self.peers = [self._peer(peer) for peer in fields["peers"]]
        n, self.threshold = len(self.peers), integer(fields["threshold"])
        require(1 <= n <= 16, "bad number of peers")
        require(2 * n < 3 * self.threshold <= 3 * n, "bad threshold")
        for field in ("name", "sign_key", "link_key"):
            require(len({getattr(peer, field) for peer in self.peers}) == n, f"shared {field}")

        kinds = fields["rules"]["kinds"]
        require(1 <= len(kinds) <= 64 and all(map(NAME.fullmatch, kinds)), "bad kinds")
        self.clashes = {kind: set() for kind in kinds}
        for kind, others in kinds.items():
            require(isinstance(others, list) and set(others) <= set(kinds), "bad list of clashes")
            for other in others:
                self.clashes[kind].add(other)
                self.clashes[other].add(kind)
        pattern = fields["rules"].get("key_pattern", "")
        require(len(pattern) <= 1024, "key pattern is too long")
        self.key_pattern = re.compile(pattern, re.ASCII)
        self.board_id = self._board_id()

    def _peer(self, fields):
        name = fields["name"]
        require(NAME.fullmatch(name), "bad peer name")
        key_name, stated_id, encoded = fields["vkey"].split("+", 2)
        material = from_base64(encoded)
        own_id = key_id(key_name, material)
        require(key_name == f"{self.origin}/{name}", "vkey has the wrong key name")
        require(len(material) == 33 and material[0] == 1, "vkey is not an Ed25519 key")
        require(stated_id == own_id.hex(), "vkey has the wrong key id")
        require(sound_ed25519_key(material[1:]), "weak Ed25519 key")
        share_key, link_key = from_hex(fields["share_key"], 96), from_hex(fields["link_key"], 32)
        return Peer(name, key_name, own_id, material[1:], share_key, link_key)

    def _board_id(self):
        parts = [tag("board"), sized(self.origin.encode())]
        parts += [bytes([len(self.peers), self.threshold]), self.group_key]
        for peer in self.peers:
            parts += [sized(peer.name.encode()), peer.sign_key, peer.share_key, peer.link_key]
        parts += [sized(self.key_pattern.pattern.encode()), bytes([len(self.clashes)])]
        for kind, others in sorted(self.clashes.items()):
            parts += [sized(kind.encode()), sized(",".join(sorted(others)).encode())]
        return digest(*parts)


# Entries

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


def parse_period(manifest, entry):
    match = re.fullmatch(rb"\x00(period|final)\x00(.{16})(.{32})", entry, re.DOTALL)
    require(match, "not a period entry")
    require(match[3] == manifest.board_id, "period entry of another board")
    return Period(*struct.unpack(">QQ", match[2]), final=match[1] == b"final")


def check_log(manifest, entries):
    """Return a sound log's periods, each as (period, its items)."""
    periods, items, first = [], [], 0
    under_key = defaultdict(list)
    for index, entry in enumerate(entries):
        require(not (periods and periods[-1][0].final), "entry after the final one")
        if entry.startswith(b"\0"):
            period = parse_period(manifest, entry)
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


# Receipt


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


# Checkpoint and fingerprint


@reading("checkpoint")
def verify_checkpoint(manifest, note):
    require(len(note) <= 16_384, "checkpoint is too long")
    require(not re.search(rb"[\x00-\x09\x0b-\x1f]", note), "control character in checkpoint")
    match = re.fullmatch(r"((.+)\n([1-9][0-9]*)\n(.+)\n)\n((?:— \S+ \S+\n)+)", note.decode())
    require(match, "not a checkpoint")
    text, root = match[1].encode(), from_base64(match[4])
    require(match[2] == manifest.origin, "checkpoint of another origin")
    require(len(root) == 32, "root has the wrong length")

    signatures = {}
    for line in match[5].splitlines():
        _, key_name, encoded = line.split(" ")
        data = from_base64(encoded)
        require("+" not in key_name and len(data) > 4, "malformed signature line")
        signatures.setdefault((key_name, data[:4]), data[4:])
    signers = [peer for peer in manifest.peers if (peer.key_name, peer.key_id) in signatures]
    require(len(signers) >= manifest.threshold, "too few peers signed")
    for peer in signers:
        signature = signatures[peer.key_name, peer.key_id]
        require(ed25519_signed(peer.sign_key, text, signature), f"bad signature of {peer.name}")
    signature = signatures.get((manifest.origin, manifest.group_key_id))
    require(signature is not None, "the group did not sign")
    message = tag("checkpoint") + manifest.board_id + text
    require(threshold_signed(manifest.group_key, message, signature), "bad threshold signature")
    return Checkpoint(text, int(match[3]), root)


def fingerprint(manifest, checkpoint):
    bits = int.from_bytes(digest(tag("fingerprint"), manifest.board_id, checkpoint.text)[:20])
    letters = ["0123456789ABCDEFGHJKMNPQRSTVWXYZ"[bits >> at & 31] for at in range(155, -1, -5)]
    return "-".join(chunks("".join(letters), 4))


def verify_fingerprint(manifest, checkpoint, typed):
    plain = str.maketrans("OIL", "011", " -")
    expected = fingerprint(manifest, checkpoint).translate(plain)
    require(typed.upper().translate(plain) == expected, "wrong fingerprint")


# The board's files


def chunks(sequence, width):
    return [sequence[at : at + width] for at in range(0, len(sequence), width)]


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


@reading("board")
def verify_board(manifest, folder):
    newest = verify_checkpoint(manifest, read(folder, "checkpoint"))
    entries = read_entries(folder, newest.size)
    leaves = [leaf(entry) for entry in entries]
    require(merkle_root(leaves) == newest.root, "the entries do not give the root")
    periods = check_log(manifest, entries)
    sizes = [period.first + len(items) + 1 for period, items in periods]
    check_tiles(folder, entries, sizes)

    published, bodies = [], []
    for (period, items), size in zip(periods, sizes, strict=True):
        name = f"checkpoints/{period.number}"
        checkpoint = verify_checkpoint(manifest, read(folder, name))
        require(checkpoint.size == size, f"{name} is of another period")
        require(checkpoint.root == merkle_root(leaves[:size]), f"{name} is of a fork")
        published += [Published(item, period.number) for item in items]
        bodies += read_bodies(folder, period.number, items)
    return Board(newest, periods[-1][0], published, bodies)


def promise_kept(board, receipt):
    """Is the receipt's item on a verified board in time? None while that is still open."""
    if any(item == receipt.item and period <= receipt.period for item, period in board.published):
        return True
    return False if board.last_period.final or board.last_period.number >= receipt.period else None


# Key proof


@reading("proof")
def verify_proof(manifest, text, key):
    """Return everything that is published under `key`, in log order."""
    fields = json.loads(text)
    require(integer(fields["version"]) == 1, f"proof of version {fields['version']}")
    require(valid_key(key) and fields["key"] == key, "proof of another key")
    checkpoint = verify_checkpoint(manifest, fields["checkpoint"].encode())
    indexes = [integer(shown["index"]) for shown in fields["entries"]]
    require(all(a < b for a, b in pairwise([-1, *indexes])), "indexes do not rise")
    require(indexes[-1:] == [checkpoint.size - 1], "the last entry is not shown")
    shown = {each["index"]: from_base64(each["entry"]) for each in fields["entries"]}
    hashes = [from_base64(each) for each in fields["hashes"]]
    require(all(len(each) == 32 for each in hashes), "hash has the wrong length")

    def node(start, stop):
        if not any(start <= index < stop for index in indexes):
            require(hashes, "too few hashes")
            return hashes.pop(0)
        if stop - start == 1:
            return leaf(shown[start])
        middle = start + split(stop - start)
        return parent(node(start, middle), node(middle, stop))

    require(node(0, checkpoint.size) == checkpoint.root, "the entries do not give the root")
    require(not hashes, "too many hashes")

    found, end, later = [], checkpoint.size - 1, None
    while end >= 0:
        require(end in shown, "a period entry is not shown")
        period = parse_period(manifest, shown[end])
        require(period.first <= end, "wrong first index")
        require((period.number == 1) == (period.first == 0), "wrong first index")
        if later:
            require(not period.final, "entry after the final one")
            require(period.number == later.number - 1, "wrong period number")
        if period.first < end:
            items = items_under(key, shown, period.first, end)
            found = [Published(item, period.number) for item in items] + found
        end, later = period.first - 1, period
    return found


def items_under(key, shown, first, end):
    """Step 4, for one period."""
    run = [index for index in shown if first <= index < end]
    require(run, "no item of a period is shown")
    require(run[-1] - run[0] == len(run) - 1, "shown items are not consecutive")
    items = [parse_item(shown[index]) for index in run]
    keys = [item.key.encode() for item in items]
    require(keys == sorted(keys), "entries out of order")
    require(run[0] == first or keys[0] < key.encode(), "an earlier entry may be hidden")
    require(run[-1] == end - 1 or keys[-1] > key.encode(), "a later entry may be hidden")
    return [item for item in items if item.key == key]
