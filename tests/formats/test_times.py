from base64 import b64decode
from hashlib import sha256

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from bb_mq.errors import Invalid
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.times import MAX_TIME, Times, rfc_3339
from tests.support import Dealer

HEAD = Head(7, bytes(range(32)))
DEALER = Dealer()
MANIFEST = DEALER.manifest


def times(*by_peer):
    return DEALER.times(HEAD, *by_peer)


def test_a_line_is_a_c2sp_cosignature():
    text, _, lines = times(1679315147, 1, 2).note.decode().partition("\n\n")
    dash, name, encoded = lines.splitlines()[0].split(" ")
    raw, key = b64decode(encoded), MANIFEST.peers[0].sign_key
    assert (dash, name, len(raw)) == ("—", f"{MANIFEST.origin}/{MANIFEST.peers[0].name}", 76)
    assert raw[:4] == sha256(name.encode() + b"\n\x04" + key).digest()[:4]
    assert raw[4:12] == (1679315147).to_bytes(8, "big")
    message = f"cosignature/v1\ntime 1679315147\n{text}\n".encode()
    Ed25519PublicKey.from_public_bytes(key).verify(raw[12:], message)


@pytest.mark.parametrize("lie", [0, 150, MAX_TIME])
@pytest.mark.parametrize("honest", [(100, 200), (100, 120, 200)])
def test_one_wrong_clock_moves_no_claim_past_the_honest_ones(honest, lie):
    found = Times.verify(MANIFEST, times(lie, *honest).note)
    assert 100 <= found.published_by <= 200
    assert found.newest_at <= honest[-2]


def test_an_early_liar_is_left_out_if_t_others_have_signed():
    assert times(0, 100, 120, 200).newest_at == 100


def test_too_few_repeated_or_altered_times_are_invalid():
    note = times(1, 2, 3).note
    *kept, last, _ = note.split(b"\n")
    for bad, reason in [
        (b"\n".join([*kept, b""]), "times of 2"),
        (b"\n".join([*kept, kept[-1], b""]), "times of 2"),
        (note.replace(b"\n7\n", b"\n8\n"), "bad signature"),
        (note.replace(last, last[:-90] + b"B" + last[-89:]), "bad signature"),
        (times(1, 2, MAX_TIME + 1).note, "bad signature"),
    ]:
        with pytest.raises(Invalid, match=reason):
            Times.verify(MANIFEST, bad)


def test_every_valid_time_can_be_written():
    assert [rfc_3339(t) for t in (0, MAX_TIME, None)] == [
        "1970-01-01T00:00:00Z",
        "9999-12-31T23:59:59Z",
        None,
    ]
