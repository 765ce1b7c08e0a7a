"""Files of times."""

from collections import namedtuple

from .checkpoint import read_note
from .crypto import ed25519_signed
from .manifest import key_id
from .notation import reading, require

Times = namedtuple("Times", "published_by newest_at")
LAST_SECOND = 253_402_300_799


@reading("times")
def verify_times(chain, checkpoint, note, latest=False):
    """What `times/<period>`, or if `latest` then `time`, says of a verified checkpoint."""
    manifest = chain.with_size(checkpoint.size + 1 if latest else checkpoint.size)
    signed, signatures = read_note(manifest, note)
    require(signed.text == checkpoint.text, "times of another checkpoint")
    times = []
    for peer in manifest.peers:
        line = signatures.get((peer.key_name, key_id(peer.key_name, b"\4" + peer.sign_key)))
        if line is not None:
            require(len(line) == 72, f"time of {peer.name} has the wrong length")
            time = int.from_bytes(line[:8])
            require(time <= LAST_SECOND, f"time of {peer.name} is too late")
            message = f"cosignature/v1\ntime {time}\n".encode() + signed.text
            require(ed25519_signed(peer.sign_key, message, line[8:]), f"bad time of {peer.name}")
            times.append(time)
    require(len(times) >= manifest.threshold, "too few peers signed")
    times.sort()
    newest_at = times[len(times) - manifest.threshold] if not chain.handover_of(manifest) else None
    return Times(times[len(times) // 2], newest_at)
