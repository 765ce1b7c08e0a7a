import random
from hashlib import sha256

import pytest

from bb_mq.admission import roll as module
from bb_mq.admission.roll import Line, Roll
from bb_mq.errors import Unavailable
from bb_mq.formats.admission import RollPin
from bb_mq.formats.envelope import write_public_key

_RNG = random.Random(0)
AUTHORS = [write_public_key("ed25519", _RNG.randbytes(32)) for _ in range(1000)]
LISTED, ABSENT = AUTHORS[:500], AUTHORS[500:]
# Each is tied to a key that looks like an author who is not on the roll.
TIES = dict(zip(LISTED, ABSENT, strict=True))
DATA = b"".join(sorted(Line(*each).encode() for each in TIES.items()))
PIN = RollPin(sha256(DATA).hexdigest(), len(DATA), len(TIES))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "roll").write_bytes(DATA)
    return tmp_path / "roll"


def test_it_finds_exactly_those_who_are_listed(path):
    roll = Roll(PIN, [path])
    assert {author: roll.find(author) for author in LISTED} == TIES
    assert {roll.find(author) for author in [*ABSENT, "a", "z", LISTED[0][:-1]]} == {None}


@pytest.mark.parametrize("seed", range(10))
def test_rot_gives_no_answer_and_never_a_wrong_one(seed, path):
    damaged = []
    roll = Roll(PIN, [path], on_damage=damaged.append)
    roll.open()
    with path.open("r+b") as file:
        file.seek(at := random.Random(seed).randrange(len(DATA)))
        file.write(bytes([DATA[at] ^ 1]))
    with pytest.raises(Unavailable, match="damaged"):
        for author, key in TIES.items():
            assert roll.find(author) == key
    assert set(damaged) == {path}
    (mended := path.with_name("mended")).write_bytes(DATA)
    mended.replace(path)
    assert {author: roll.find(author) for author in LISTED} == TIES and roll.fault is None


def test_a_damaged_or_missing_copy_is_passed_over(path):
    (bad := path.with_name("bad")).write_bytes(DATA[::-1])
    assert Roll(PIN, [path.with_name("absent"), bad, path]).find(LISTED[0]) == ABSENT[0]


def test_a_restart_reads_the_index_and_not_the_roll_unless_the_index_is_damaged(path, monkeypatch):
    cache, reads, pages = path.with_name("cache"), [], module._pages
    monkeypatch.setattr(module, "_pages", lambda chunks: reads.append(1) or pages(chunks))
    for _ in range(2):
        assert Roll(PIN, [path], cache).find(LISTED[0]) == ABSENT[0]
    assert len(reads) == 1
    index = cache / PIN.sha256
    index.write_bytes(index.read_bytes().replace(b"ed25519:A", b"ed25519:B", 1))
    assert Roll(PIN, [path], cache).find(LISTED[0]) == ABSENT[0]
    assert len(reads) == 2
