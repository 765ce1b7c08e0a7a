import json
from base64 import b64encode

import pytest

from bb_mq.crypto import ed25519, merkle
from bb_mq.crypto.note import ED25519, Note, NoteKey, write_note
from bb_mq.errors import Invalid
from bb_mq.formats.checkpoint import parse_text
from bb_mq.limits import MAX_NOTE_BYTES
from tests.support import DATA, needs_data

# The example in C2SP's signed-note specification.
VKEY = "example.com/foo+530d903a+AekyeRrm56hApGFkyQR4ZCbV54Id2LKaANYcrnKv3U2k"
NOTE = (
    "This is an example message.\n\n— example.com/foo Uw2QOkn8srV1yJGh2VYRlL1Tnagv1YEq6TfXppzi2ONnc"
    "AlTgK7Ztg1ERYNZXsYjOBH3mFXmRKuwHjG1Yu72IneyaQM=\n"
).encode()


def check_both_ways(vkey, data):
    key, note = NoteKey.parse(vkey), Note.parse(data)
    signature = note.signature_by(key)
    assert key.material[:1] == ED25519 and str(key) == vkey
    assert ed25519.verify(key.material[1:], note.text, signature)
    assert not ed25519.verify(key.material[1:], note.text[:-1], signature)
    assert write_note(note.text, [(key, signature)]) == data
    return note


def test_the_example_of_the_specification():
    assert check_both_ways(VKEY, NOTE).text == b"This is an example message.\n"


@needs_data
def test_the_checkpoints_of_real_logs():
    folder = DATA / "vectors" / "checkpoints"
    notes = {
        name: check_both_ways(vkey, (folder / name).read_bytes())
        for name, vkey in json.loads((folder / "vkeys.json").read_text()).items()
    }
    with pytest.raises(Invalid, match="not a checkpoint"):
        parse_text(notes.pop("c2sp-example.note").text)
    heads = sorted(parse_text(note.text) for note in notes.values())
    assert [(origin, head.size) for origin, head in heads] == [
        ("Armory Drive Prod 2", 0),
        ("Armory Drive Prod 2", 2),
        ("go.sum database tree", 6476701),
    ]
    assert heads[0][1].root == merkle.EMPTY_ROOT


def test_a_signature_is_found_by_name_and_id_together():
    key = NoteKey.parse(VKEY)
    namesake = NoteKey(key.name, ED25519 + bytes(32))
    note = Note.parse(write_note(b"one\n\ntwo\n", [(namesake, b"theirs"), (key, b"ours")]))
    assert note.text == b"one\n\ntwo\n"
    assert (note.signature_by(key), note.signature_by(namesake)) == (b"ours", b"theirs")
    assert note.signature_by(NoteKey("other", key.material)) is None


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"text\n\n",
        NOTE[:-1],
        NOTE + b"\n",
        NOTE + b"more\n",
        NOTE.replace(b"\n\n", b"\n"),
        NOTE.replace(b"\n", b"\r\n"),
        NOTE.replace(b"This", b"\x1bThis"),
        NOTE.replace(b"This", b"\xffThis"),
        NOTE.replace("—".encode(), b"-"),
        NOTE.replace(b"com/foo", b"com+foo"),
        NOTE.replace(b"aQM=", b"aQN="),
        NOTE.replace(b"aQM=", b"aQM"),
        NOTE + "— name ".encode() + b64encode(b"four") + b"\n",
        b"x" * MAX_NOTE_BYTES + NOTE,
    ],
    ids=lambda data: ascii(data[:8] + data[-8:]),
)
def test_a_malformed_note_is_refused(data):
    with pytest.raises(Invalid):
        Note.parse(data)


@pytest.mark.parametrize(
    "vkey", ["", VKEY[1:], VKEY[:-1], VKEY + "\n", VKEY.replace("530d", "530e"), "\ud800" + VKEY]
)
def test_a_malformed_verifier_key_is_refused(vkey):
    with pytest.raises(Invalid):
        NoteKey.parse(vkey)
