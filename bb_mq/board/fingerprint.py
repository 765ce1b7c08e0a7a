"""A checkpoint's fingerprint: short enough to print in a newspaper or read aloud."""

import re
from hashlib import sha256

from bb_mq.errors import InputError
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import tag

# 160 bits, so that not even the peers together can make two boards with one fingerprint.
_SYMBOLS = 32
_ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"  # Crockford's base 32
_LOOK_ALIKES = str.maketrans("OIL", "011")


def fingerprint(manifest: Manifest, head: Head) -> str:
    digest = sha256(tag("fingerprint") + manifest.election_id + head.text(manifest)).digest()
    bits = int.from_bytes(digest)
    return _grouped("".join(_ALPHABET[bits >> 251 - 5 * at & 31] for at in range(_SYMBOLS)))


def normalise_fingerprint(typed: str) -> str:
    """A fingerprint as somebody copied it, in any case and with any spaces or dashes."""
    symbols = re.sub(r"[\s\u00ad\u2010-\u2015-]", "", typed).upper().translate(_LOOK_ALIKES)
    if len(symbols) != _SYMBOLS or not set(symbols) <= set(_ALPHABET):
        raise InputError(
            f"{typed[:80]!r} is not a fingerprint: expected 8 groups of 4 letters and digits"
        )
    return _grouped(symbols)


def _grouped(symbols: str) -> str:
    return "-".join(symbols[at : at + 4] for at in range(0, _SYMBOLS, 4))
