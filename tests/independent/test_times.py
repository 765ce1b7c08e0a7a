"""The independent verifier and the product agree on files of times."""

from base64 import b64decode, b64encode

import pytest

from bb_mq.errors import Invalid
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.times import MAX_TIME, Times
from tests.independent import verifier as v
from tests.independent.support import example, flip, refused
from tests.support import Dealer

DEALER, HEAD = Dealer(peers=7), Head(5, bytes(32))


@pytest.fixture(scope="module")
def verify():
    manifest = v.Chain(DEALER.manifest.encode())
    checkpoint = v.verify_checkpoint(manifest, DEALER.checkpoint(HEAD).note)
    return lambda note: v.verify_times(manifest, checkpoint, note)


def signed(*times):
    return DEALER.times(HEAD, *times).note


def last_line(note):
    return note.splitlines(keepends=True)[-1]


def with_last_signature(note, change):
    start, _, encoded = note.rpartition(b" ")
    return start + b" " + b64encode(change(b64decode(encoded))) + b"\n"


FIVE, SIX = signed(*range(5)), signed(*range(6))
CHECKPOINT = DEALER.checkpoint(HEAD).note
VALID = {
    "t peers": (signed(50, 10, 40, 20, 30), (30, 10)),
    "an even number": (signed(60, 50, 40, 30, 20, 10), (40, 20)),
    "the first and the last second": (signed(0, 10, 20, 30, 40, 50, MAX_TIME), (30, 20)),
    "a peer's second line": (FIVE + last_line(signed(*[9] * 5)), (2, 0)),
    "beside the checkpoint's lines": (CHECKPOINT + FIVE.partition(b"\n\n")[2], (2, 0)),
}
INVALID = {
    "too few": (signed(*range(4)), "too few"),
    "one peer twice": (signed(*range(4)) + last_line(signed(*[9] * 4)), "too few"),
    "a checkpoint": (CHECKPOINT, "too few"),
    "a changed time": (with_last_signature(SIX, lambda x: flip(x, 11)), "bad time of peer6"),
    "a changed signature": (with_last_signature(SIX, lambda x: flip(x, -9)), "bad time of peer6"),
    "a longer signature": (with_last_signature(SIX, lambda x: x + b"\0"), "wrong length"),
    "a shorter signature": (with_last_signature(SIX, lambda x: x[:5]), "wrong length"),
    "past the last second": (signed(*range(5), MAX_TIME + 1), "too late"),
    "another origin": (b"x" + FIVE, "another origin"),
    "cut short": (SIX[:-1], "not a checkpoint"),
}


def test_the_pages_example():
    manifest = v.Chain(example("manifest"))
    checkpoint = v.verify_checkpoint(manifest, example("checkpoint").encode())
    times = v.verify_times(manifest, checkpoint, example("times").encode())
    assert times == (1_800_000_002, 1_800_000_000)


@pytest.mark.parametrize("name", VALID)
def test_both_read_the_same_claims(verify, name):
    note, claims = VALID[name]
    ours = Times.verify(DEALER.manifest, note)
    assert verify(note) == (ours.published_by, ours.newest_at) == claims


@pytest.mark.parametrize("name", INVALID)
def test_both_refuse(verify, name):
    note, reason = INVALID[name]
    with refused(reason):
        verify(note)
    with pytest.raises(Invalid):
        Times.verify(DEALER.manifest, note)


def test_times_of_another_checkpoint_say_nothing(verify):
    with refused("another checkpoint"):
        verify(DEALER.times(Head(4, bytes(32)), *range(5)).note)
