"""Rolls, envelopes, and the items that the rules admit and count."""

import struct
from collections import namedtuple

from .crypto import p256_signed, strictly_ed25519_signed
from .entries import valid_key
from .notation import digest, from_base64url, reading, require, sized, tag
from .rules import Admit

Scheme = namedtuple("Scheme", "name key_bytes signed")
Envelope = namedtuple("Envelope", "author counter payload")

SCHEMES = {1: Scheme("ed25519", 32, strictly_ed25519_signed), 2: Scheme("p256", 33, p256_signed)}


@reading("roll")
def read_roll(data, count, one_to_one):
    """Map each author, as (scheme's name, raw key), to the key that it is tied to, or None."""
    *lines, rest = data.decode().split("\n")
    require(not rest and len(lines) == count, "roll has the wrong number of lines")
    lengths = {scheme.name: scheme.key_bytes for scheme in SCHEMES.values()}
    roll, previous = {}, ""
    for line in lines:
        author, tab, key = line.partition("\t")
        name, encoded = author.split(":")
        raw = from_base64url(encoded)
        require(len(raw) == lengths.get(name), "bad author on the roll")
        require(previous < author, "roll is out of order")
        require(not tab or valid_key(key), "invalid key on the roll")
        roll[name, raw], previous = key or None, author
    keys = set(roll.values())
    require(None not in keys or len(keys) == 1, "roll ties only some authors")
    require(not one_to_one or (None not in keys and len(keys) == count), "roll is not one to one")
    return roll


@reading("envelope")
def open_envelope(manifest, item, body):
    require(body[:4] == b"bbe\1" and body[4] in SCHEMES, "not an envelope")
    scheme = SCHEMES[body[4]]
    layout = struct.Struct(f">5x{scheme.key_bytes}sQ64s")
    key, counter, signature = layout.unpack_from(body)
    head, payload = body[: layout.size - 64], body[layout.size :]
    require(counter < 2**53, "counter is too high")
    message = tag("author") + manifest.election_id + head
    message += sized(item.kind.encode()) + sized(item.key.encode()) + digest(payload)
    require(scheme.signed(key, message, signature), "bad signature of an author")
    return Envelope((scheme.name, key), counter, payload)


def check_admission(manifest, read_pinned, published, bodies):
    """Check the pinned files, and every rule but `validator`."""

    def pinned(pin):
        data = read_pinned(pin.sha256)
        require((digest(data).hex(), len(data)) == (pin.sha256, pin.size), "wrong pinned file")
        return data

    rolls = {}
    for kind, rule in manifest.admit.items():
        if rule.authors:
            rolls[kind] = read_roll(pinned(rule.authors), rule.authors.count, rule.counts)
        if rule.validator:
            pinned(rule.validator.parameters)

    earliest = {(item.key, item.kind): period for item, period in reversed(published)}
    for (item, period), body in zip(published, bodies, strict=True):
        rule = manifest.admit.get(item.kind, Admit())
        require(rule.max_bytes is None or len(body) <= rule.max_bytes, "body is too long")
        if rule.after:
            since = earliest.get((item.key, rule.after))
            require(since and since <= period, f"{item.kind} before its {rule.after}")
        if rule.authors:
            author = open_envelope(manifest, item, body).author
            require(author in rolls[item.kind], "author is not on the roll")
            require(rolls[item.kind][author] in (None, item.key), "author is tied to another key")


def counted(manifest, board, kind):
    """Map each key to the body that counts, for a kind with `counts` on a verified board."""
    require(manifest.admit.get(kind, Admit()).counts, f"{kind} has no rule for counting")
    ranked = sorted(
        (open_envelope(manifest, item, body).counter, item.body_hash, item.key, body)
        for (item, _), body in zip(board.published, board.bodies, strict=True)
        if item.kind == kind
    )
    return {key: body for _, _, key, body in ranked}
