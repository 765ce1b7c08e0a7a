"""Whatever the bytes, a decoder gives a value or one of our errors, at a bounded cost."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.crypto.note import Note, NoteKey
from bb_mq.errors import Error
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.item import Entry, PeriodEnd, key_fault, normalise_key
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.limits import KIB, MIB
from bb_mq.protocol.period.schedule import Schedule
from tests.formats.mutations import json_variants, mutations
from tests.support import ROOT, Dealer, load_rules

DEALER = Dealer()
ENTRY = Entry("A-17", "vote", bytes(32)).encode()
HEAD = Head(7, bytes(32))
RECEIPT = DEALER.receipts(1, [ENTRY, b"other"])[0]
KEY_FILE = b'{"version":1,"sign_seed":"%b","link_secret":"%b","share_secret":"07"}' % (
    b"ab" * 32,
    b"cd" * 32,
)


def from_file(load, data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        return load(Path(file.name))


def from_text(parse, data):
    return parse(data.decode(errors="surrogateescape"))


def receipt(text):
    parsed = Receipt.parse(text)
    parsed.verify(DEALER.manifest)
    assert parsed == RECEIPT


def checkpoint(data):
    assert Checkpoint.verify(DEALER.manifest, data).head == HEAD


def entry(shape, data):
    assert shape.parse(data).encode() == data


def manifest(path):
    loaded = Manifest.load(path)
    assert Manifest.parse(loaded.encode().decode()).board_id == loaded.board_id


def keys(path):
    loaded = Keys.load(path)
    assert len(loaded.sign_key + loaded.link_key + loaded.share(b"")) == 112


def rules(path):
    loaded = load_rules(path)
    assert all(loaded.clash(b, a) for a, others in loaded.kinds.items() for b in others)


# Each decoder with a valid input. Where it can, it also checks the value that it got.
DECODERS = {
    "receipt": (partial(from_text, receipt), str(RECEIPT).encode()),
    "note": (Note.parse, DEALER.checkpoint(HEAD).note),
    "checkpoint": (checkpoint, DEALER.checkpoint(HEAD).note),
    "verifier key": (partial(from_text, NoteKey.parse), str(DEALER.manifest.vkeys[0]).encode()),
    "key": (partial(from_text, lambda key: key_fault(normalise_key(key))), b"A-17"),
    "item entry": (partial(entry, Entry), ENTRY),
    "period entry": (partial(entry, PeriodEnd), PeriodEnd(1, 0, bytes(32)).encode()),
    "key file": (partial(from_file, keys), KEY_FILE),
    "rules": (partial(from_file, rules), b'key_pattern = "[a-z]{2}"\n[kinds]\na = ["b"]\nb = []\n'),
    "manifest": (partial(from_file, manifest), DEALER.manifest.encode()),
    "schedule": (partial(from_text, Schedule.parse), b"20:00 Australia/Melbourne"),
}


def decodes(name, data):
    try:
        DECODERS[name][0](data)
    except Error as error:
        assert str(error).isprintable(), "an error is one line, and safe on a terminal"
        return False
    return True


@pytest.mark.parametrize("name", DECODERS)
def test_the_valid_input_decodes(name):
    assert decodes(name, DECODERS[name][1])


@pytest.mark.parametrize("name", DECODERS)
@settings(max_examples=120)
@given(data=st.data())
def test_any_bytes_give_a_value_or_an_error_of_ours(name, data):
    valid = DECODERS[name][1]
    decodes(name, data.draw(mutations(valid)))
    decodes(name, data.draw(st.binary(max_size=200) | st.text(max_size=50).map(str.encode)))


@pytest.mark.parametrize("name", ["manifest", "key file"])
def test_any_field_may_be_missing_or_of_any_type(name):
    outcomes = [decodes(name, text.encode()) for text in json_variants(DECODERS[name][1])]
    assert outcomes.count(False) > 0.9 * len(outcomes) > 50


def decode_costly_inputs():
    """Long runs of whatever makes a parser recurse, backtrack or allocate."""
    runs = [b"[", b'{"a":', b"a.", b"9", b"a/", b" ", b"a ", b"\n", b"\0", b"(", b"+", b"A"]
    starts = [b"", b"a=", b"bbr1.", b"1:00 ", b'key_pattern="', "a\n\n— ".encode()]
    for size in (15 * KIB, 250 * KIB):
        inputs = [start + run * (size // len(run)) + b"a=1\n" for run in runs for start in starts]
        inputs.append(("a" + "\u0301" * (size // 4) + "\u0316" * (size // 4)).encode())
        for name in DECODERS:
            for data in inputs:
                decodes(name, data)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on memory")
def test_costly_inputs_stay_within_bounded_time_and_memory():
    def limit():  # many times what is needed, and far less than anything quadratic takes
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
        resource.setrlimit(resource.RLIMIT_DATA, (400 * MIB, 400 * MIB))

    program = f"from {__name__} import decode_costly_inputs as run; run()"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, preexec_fn=limit, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
