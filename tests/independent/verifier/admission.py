"""Rolls, envelopes, and the items that the rules admit and count."""

import struct
from collections import defaultdict, namedtuple

from .crypto import p256_signed, strictly_ed25519_signed
from .entries import valid_key
from .notation import digest, from_base64url, reading, require, sized, tag
from .rules import Admit

Scheme = namedtuple("Scheme", "name key_bytes signed")
Envelope = namedtuple("Envelope", "author counter payload")
Vote = namedtuple("Vote", "counter body_hash body author manifest")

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
def open_envelope(chain, item, body):
    require(body[:4] == b"bbe\1" and body[4] in SCHEMES, "not an envelope")
    scheme = SCHEMES[body[4]]
    layout = struct.Struct(f">5x{scheme.key_bytes}sQ64s")
    key, counter, signature = layout.unpack_from(body)
    head, payload = body[: layout.size - 64], body[layout.size :]
    require(counter < 2**53, "counter is too high")
    message = tag("author") + chain.election_id + head
    message += sized(item.kind.encode()) + sized(item.key.encode()) + digest(payload)
    require(scheme.signed(key, message, signature), "bad signature of an author")
    return Envelope((scheme.name, key), counter, payload)


def check_admission(board, read_pinned):
    """Check the pinned files, and every rule but `validator`."""

    def pinned(pin):
        data = read_pinned(pin.sha256)
        require((digest(data).hex(), len(data)) == (pin.sha256, pin.size), "wrong pinned file")
        return data

    chain, rolls = board.chain, {}
    for manifest in {chain.with_period(n + 1) for n in range(board.last_period.number)}:
        for kind, rule in manifest.admit.items():
            if rule.authors:
                data = pinned(rule.authors)
                rolls[manifest, kind] = read_roll(data, rule.authors.count, rule.counts)
            if rule.validator:
                pinned(rule.validator.parameters)

    earliest = {(item.key, item.kind): period for item, period in reversed(board.published)}
    for (item, period), body in zip(board.published, board.bodies, strict=True):
        manifest = chain.with_period(period)
        rule = manifest.admit.get(item.kind, Admit())
        require(rule.max_bytes is None or len(body) <= rule.max_bytes, "body is too long")
        if rule.after:
            since = earliest.get((item.key, rule.after))
            require(since and since <= period, f"{item.kind} before its {rule.after}")
        if rule.authors:
            author, roll = open_envelope(chain, item, body).author, rolls[manifest, item.kind]
            require(author in roll, "author is not on the roll")
            require(roll[author] in (None, item.key), "author is tied to another key")


def counted(board, kind):
    """Map each key to the body that counts, for a kind with `counts` on a verified board."""
    chain, under_key = board.chain, defaultdict(list)
    rule = chain.with_period(board.last_period.number).admit.get(kind, Admit())
    require(rule.counts, f"{kind} has no rule for counting")
    for (item, period), body in zip(board.published, board.bodies, strict=True):
        if item.kind == kind:
            manifest, author, counter = chain.with_period(period), None, 0
            if manifest.admit.get(kind, Admit()).authors:
                author, counter, _ = open_envelope(chain, item, body)
            under_key[item.key].append(Vote(counter, item.body_hash, body, author, manifest))
    return {key: choose(votes).body for key, votes in under_key.items()}


def choose(votes):
    """Of one key's votes, in log order."""
    if signed := [vote for vote in votes if vote.author]:
        authors = {vote.author for vote in signed if vote.manifest is signed[-1].manifest}
        votes = [vote for vote in signed if vote.author in authors]
    return max(votes, key=lambda vote: (vote.counter, vote.body_hash))
