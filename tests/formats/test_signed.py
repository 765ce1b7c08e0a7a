"""Receipts and checkpoints: each verifies as it was signed, on its own board, and no other way."""

import pickle
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import replace

import pytest

from bb_mq.crypto import bls
from bb_mq.crypto.note import NoteKey, write_note
from bb_mq.errors import Invalid, Refused, Unknown
from bb_mq.formats.checkpoint import Checkpoint, Head, parse_text
from bb_mq.formats.item import Entry
from bb_mq.formats.outcome import report
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules
from bb_mq.limits import MAX_BATCH_ITEMS, MAX_KEY_BYTES, MAX_KIND_BYTES, MAX_PEERS
from tests.support import Dealer

DEALER = Dealer()
MANIFEST = DEALER.manifest
# The same keys, so that only the board id sets the two apart.
TWIN = replace(MANIFEST, rules=Rules.build({"vote": []}))
HEAD = Head(7, bytes(range(32)))
ENTRIES = [Entry(f"é-{i}", "vote", bytes([i]) * 32) for i in range(5)]
RECEIPTS = DEALER.receipts(3, [entry.encode() for entry in ENTRIES])


def raw(receipt):
    return urlsafe_b64decode(str(receipt).removeprefix("bbr1.") + "==")


def text(data):
    return "bbr1." + urlsafe_b64encode(data).decode().rstrip("=")


def test_each_receipt_of_a_batch_verifies_by_itself():
    for entry, made in zip(ENTRIES, RECEIPTS, strict=True):
        receipt = Receipt.parse(str(made))
        receipt.verify(MANIFEST)
        assert (receipt.key, receipt.kind, receipt.period) == (entry.key, "vote", 3)
        assert receipt.body_sha256 == entry.body_sha256.hex()
        assert len({receipt, made, pickle.loads(pickle.dumps(made))}) == 1
    assert len(set(RECEIPTS)) == len(ENTRIES)


def test_a_receipt_that_version_1_issued_still_verifies():
    # This pins the board id, the signed message and the layout: voters keep receipts for years.
    kept = (
        "bbr1.M35JUAAAAAAAAAADAAKrm5L26KRO0KuDiTMSFMFX7_Q6ZdujfB4gpGrIviQjyi-DJw3s9DMHtYkPgN2VgGc"
        "AAQAqw6ktMQB2b3RlAAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBulkawGSwR6DW9ALR_mQ-_MOwgEv"
        "WGbTyPHQHeOKsRJs"
    )
    receipt = Receipt.parse(kept)
    receipt.verify(MANIFEST)
    assert (receipt.key, receipt.period) == ("é-1", 3)


def test_the_largest_receipt_parses():
    longest = Entry("k" * MAX_KEY_BYTES, "k" * MAX_KIND_BYTES, bytes(32)).encode()
    receipt = DEALER.receipts(2**64 - 1, [longest] * MAX_BATCH_ITEMS)[-1]
    parsed = Receipt.parse(str(receipt))
    parsed.verify(MANIFEST)
    assert parsed == receipt


def test_a_receipt_survives_being_wrapped():
    whole = str(RECEIPTS[0])
    assert Receipt.parse(f" {whole[:60]}\r\n\t{whole[60:]}\xa0\n") == RECEIPTS[0]


@pytest.mark.parametrize("receipt", [RECEIPTS[1], RECEIPTS[4]], ids=["inner", "edge"])
def test_a_receipt_with_any_byte_changed_added_or_lost_fails(receipt):
    good = raw(receipt)
    changed = [good[:at] + bytes([b ^ 1]) + good[at + 1 :] for at, b in enumerate(good)]
    cut = [good[:at] for at in range(len(good))]
    for data in [*changed, *cut, good + b"\0", good + bytes(32)]:
        with pytest.raises(Invalid):
            Receipt.parse(text(data)).verify(MANIFEST)


def test_a_receipt_has_one_spelling():
    whole = str(RECEIPTS[4])
    assert len(raw(RECEIPTS[4])) % 3, "the last character must have spare bits"
    for other in (whole[:-1] + chr(ord(whole[-1]) + 1), whole + "=", "bbr01." + whole[5:]):
        with pytest.raises(Invalid):
            Receipt.parse(other)


@pytest.mark.parametrize("other", [Dealer(seed=1).manifest, TWIN], ids=["keys", "rules"])
def test_a_receipt_of_another_board_fails_even_with_its_hint_corrected(other):
    RECEIPTS[0].verify(MANIFEST)
    with pytest.raises(Invalid, match="another board"):
        RECEIPTS[0].verify(other)
    with pytest.raises(Invalid, match="signature"):
        Receipt.parse(text(other.board_id[:4] + raw(RECEIPTS[0])[4:])).verify(other)


@pytest.mark.parametrize("rest", [str(RECEIPTS[0])[5:], "an:other/alphabet"], ids=["same", "new"])
def test_a_newer_receipt_is_refused_by_name(rest):
    with pytest.raises(Invalid, match=r"format version 3.*upgrade"):
        Receipt.parse("bbr3." + rest)


@pytest.mark.parametrize("label", [("\x1b[2J", "vote"), ("key", "\x9b2J")])
def test_an_unverified_receipt_carries_no_control_character(label):
    (receipt,) = DEALER.receipts(1, [Entry(*label, bytes(32)).encode()])
    with pytest.raises(Invalid, match="control character"):
        Receipt.parse(str(receipt))


def test_each_outcome_has_its_line():
    item = {"key": "é-0", "kind": "vote", "body_sha256": "00" * 32}
    lines = [report(ENTRIES[0], each) for each in (RECEIPTS[0], Refused("no"), Unknown("late"))]
    assert lines == [
        item | {"status": "receipted", "period": 3, "receipt": str(RECEIPTS[0])},
        item | {"status": "refused", "reason": "no"},
        item | {"status": "unknown", "reason": "late"},
    ]


def by_peer(peer, signer=None):
    keys = DEALER.keys[peer if signer is None else signer]
    return MANIFEST.vkeys[peer], keys.sign(HEAD.text(MANIFEST))


def by_group(secret=DEALER.secret):
    return MANIFEST.group_vkey, bls.sign(secret, HEAD.group_message(MANIFEST))


def note(*lines):
    return write_note(HEAD.text(MANIFEST), lines)


def test_a_checkpoint_is_three_plain_lines_and_admits_cosignatures():
    witness = NoteKey("witness.example", b"\x04" + bytes(32)), bytes(72)
    data = note(by_group(), witness, by_peer(3), by_peer(1), by_peer(2))
    assert data.startswith(b"test.example\n7\nAAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=\n\n")
    assert Checkpoint.verify(MANIFEST, data) == Checkpoint(HEAD, data, MANIFEST, MANIFEST)


def test_the_largest_checkpoint_verifies():
    dealer = Dealer(MAX_PEERS, MAX_PEERS, origin="o" * 200)
    assert Checkpoint.verify(dealer.manifest, dealer.checkpoint(HEAD).note).head == HEAD


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([by_peer(0), by_peer(1), by_group()], "signed by 2 .* needs 3"),
        ([by_peer(0), by_peer(1), by_peer(1), by_group()], "signed by 2 .* needs 3"),
        ([by_peer(0), by_peer(1), by_peer(2, signer=1), by_group()], "bad signature .* peer3"),
        ([*map(by_peer, range(3)), by_peer(3, signer=0), by_group()], "bad signature .* peer4"),
        ([*map(by_peer, range(4))], "threshold signature"),
        ([*map(by_peer, range(4)), by_group(DEALER.keys[0].share_secret)], "threshold signature"),
    ],
)
def test_a_checkpoint_needs_t_different_peers_and_the_group(lines, cause):
    with pytest.raises(Invalid, match=cause):
        Checkpoint.verify(MANIFEST, note(*lines))


def test_a_checkpoint_with_any_byte_changed_fails():
    good = DEALER.checkpoint(HEAD).note
    for at, byte in enumerate(good):
        with pytest.raises(Invalid):
            Checkpoint.verify(MANIFEST, good[:at] + bytes([byte ^ 1]) + good[at + 1 :])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (Dealer(origin="other.example").manifest, "another board"),
        (Dealer(seed=1).manifest, "signed by 0"),
        (TWIN, "threshold signature"),
    ],
)
def test_a_checkpoint_of_another_board_fails(other, cause):
    with pytest.raises(Invalid, match=cause):
        Checkpoint.verify(other, DEALER.checkpoint(HEAD).note)


@pytest.mark.parametrize("size", ["07", "-7", "+7", "7 ", "", "\u0667", "9" * 19, "7\nextension"])
def test_a_size_has_one_spelling(size):
    with pytest.raises(Invalid, match="not a checkpoint"):
        parse_text(HEAD.text(MANIFEST).replace(b"\n7\n", f"\n{size}\n".encode()))
