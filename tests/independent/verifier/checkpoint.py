"""Checkpoints and fingerprints."""

import re
from collections import namedtuple

from .crypto import ed25519_signed, threshold_signed
from .notation import chunks, digest, from_base64, require, tag

Checkpoint = namedtuple("Checkpoint", "text size root")


def read_note(manifest, note):
    """The checkpoint that a note claims, and its unchecked signatures by key name and key id."""
    require(len(note) <= 131_072, "checkpoint is too long")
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
    return Checkpoint(text, int(match[3]), root), signatures


def signed_checkpoint(manifest, note):
    """Check the signatures of one manifest, whether or not they count for this size."""
    checkpoint, signatures = read_note(manifest, note)
    text = checkpoint.text
    signers = [peer for peer in manifest.peers if (peer.key_name, peer.key_id) in signatures]
    require(len(signers) >= manifest.threshold, "too few peers signed")
    for peer in signers:
        signature = signatures[peer.key_name, peer.key_id]
        require(ed25519_signed(peer.sign_key, text, signature), f"bad signature of {peer.name}")
    signature = signatures.get((manifest.origin, manifest.group_key_id))
    require(signature is not None, "the group did not sign")
    message = tag("checkpoint") + manifest.board_id + text
    require(threshold_signed(manifest.group_key, message, signature), "bad threshold signature")
    return checkpoint


def fingerprint(chain, checkpoint):
    bits = int.from_bytes(digest(tag("fingerprint"), chain.election_id, checkpoint.text)[:20])
    letters = ["0123456789ABCDEFGHJKMNPQRSTVWXYZ"[bits >> at & 31] for at in range(155, -1, -5)]
    return "-".join(chunks("".join(letters), 4))


def verify_fingerprint(chain, checkpoint, typed):
    plain = str.maketrans("OIL", "011", " -")
    expected = fingerprint(chain, checkpoint).translate(plain)
    require(typed.upper().translate(plain) == expected, "wrong fingerprint")
