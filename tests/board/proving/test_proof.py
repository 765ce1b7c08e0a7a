"""Key proofs are complete, small, and cannot be made to hide anything."""

import dataclasses
import itertools
import json
import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bb_mq.board.proving import proof as proofs
from bb_mq.board.proving.proof import KeyProof, prove
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.errors import Invalid
from bb_mq.formats.item import Entry, PeriodEnd, is_period_end
from tests.board.build import chained, entry, publish, sign_anything, vote
from tests.formats.mutations import json_variants, mutations
from tests.support import Dealer

DEALER = Dealer()
MANIFEST = DEALER.manifest


def opened(folder):
    return Board.open(MANIFEST, FolderSource(folder))


def showing(board, key, indexes):
    """What a lying host can make: right hashes for any choice of entries."""
    entries, hashes = {index: board.tree.entry(index) for index in indexes}, []

    def hidden(start, stop):
        hashes.append(board.tree.node(start, stop))
        return hashes[-1]

    proofs._root(entries, board.size, hidden)
    return KeyProof(key, board.checkpoint.note, entries, hashes)


@pytest.fixture(scope="module")
def valid(election):
    proof = prove(opened(election.board), "K-00017")
    return proof.encode(), proof.verify(MANIFEST)


def test_a_proof_gives_exactly_what_a_full_scan_gives(tmp_path):
    rng = random.Random(0)
    keys = [
        "".join(letters) for n in (1, 2, 3) for letters in itertools.product("aZ!é中😀", repeat=n)
    ]
    for count in (1500, 0, 1, 300, 40):
        items = [vote(rng.choice(keys[:200]), rng.randbytes(4), "file") for _ in range(count)]
        publish(DEALER, tmp_path, items + [vote("a", b"%d" % n, "file") for n in range(count // 2)])
    board, period, scanned = opened(tmp_path), 1, {}
    for index, each in enumerate(board.entries(0, board.size)):
        if is_period_end(each):
            period += 1
        else:
            key, kind, body_sha256 = Entry.parse(each)
            scanned.setdefault(key, []).append((kind, period, body_sha256, index))
    assert len(scanned["a"]) > 512
    for key in ["a", "!", "😀😀😀😀", *rng.sample(keys, 60)]:
        answer = KeyProof.parse(prove(board, key).encode()).verify(MANIFEST)
        assert (answer.key, answer.period, answer.items) == (key, 5, scanned.get(key, []))


def test_the_search_is_right_from_any_guess(tmp_path):
    sign_anything(DEALER, tmp_path, chained(DEALER, [], [entry(f"{n:04}") for n in range(1500)]))
    board = opened(tmp_path)
    period = board.periods()[1]
    for guess, n in itertools.product([0, 0.17, 0.5, 0.99, 1], range(1501)):
        assert board.search(period, b"%04d" % n, guess) == 1 + n


def test_no_choice_of_entries_hides_an_item(tmp_path):
    periods = [entry("A"), entry("B"), entry("C")], [entry("B", "cancel"), entry("B", "file")], []
    sign_anything(DEALER, tmp_path, chained(DEALER, *periods))
    board, passed = opened(tmp_path), 0
    for key, expected in {"A": [0], "B": [1, 4, 5], "BB": [], "C": [2]}.items():
        for choice in itertools.product([False, True], repeat=board.size):
            with suppress(Invalid):
                proof = showing(board, key, itertools.compress(range(board.size), choice))
                assert [item.position for item in proof.verify(MANIFEST).items] == expected
                passed += 1
    assert 4 <= passed < 20


def test_a_host_that_leaves_out_a_cancellation_is_caught(election, valid):
    board, (data, answer) = opened(election.board), valid
    cancellation = answer.items[1]
    assert cancellation.kind == "cancel"
    rest = [index for index in KeyProof.parse(data).entries if index != cancellation.position]
    with pytest.raises(Invalid, match="does not show all that period 3 holds"):
        showing(board, answer.key, rest).verify(MANIFEST)


def test_a_valid_proof_for_another_root_is_caught(election, fork):
    for other in (fork, election.at[1]):
        proof = prove(opened(other), "K-00017")
        with pytest.raises(Invalid):
            dataclasses.replace(proof, checkpoint=election.checkpoints[4].note).verify(MANIFEST)


def test_a_proof_of_another_board_is_caught(valid):
    with pytest.raises(Invalid, match="signed by 0"):
        KeyProof.parse(valid[0]).verify(Dealer(seed=1).manifest)


@pytest.mark.parametrize(
    ("ends", "why"),
    [
        ([(1, 0), (3, 1)], "breaks the chain"),
        ([(1, 0), (1, 1)], "breaks the chain"),
        ([(1, 0), (2, 0)], "breaks the chain"),
        ([(1, 0), (2, 2)], "breaks the chain"),
        ([(0, 0)], "breaks the chain"),
        ([(1, 0, True), (2, 1)], "is final, yet"),
    ],
)
def test_a_broken_chain_of_periods_proves_nothing(tmp_path, ends, why):
    log = [PeriodEnd(p, first, MANIFEST.board_id, *final).encode() for p, first, *final in ends]
    sign_anything(DEALER, tmp_path, [log])
    proof = KeyProof("A", (tmp_path / "checkpoint").read_bytes(), dict(enumerate(log)), [])
    with pytest.raises(Invalid, match=why):
        proof.verify(MANIFEST)
    with pytest.raises(Invalid, match=why):
        opened(tmp_path).periods()


def test_a_newer_proof_is_refused_by_name():
    with pytest.raises(Invalid, match="format version 3"):
        KeyProof.parse(b'{"version": 3}')


def check_harmless(data, truth):
    """It is refused, or else it says only what is true."""
    with suppress(Invalid):
        answer = KeyProof.parse(data).verify(MANIFEST)
        assert answer.checkpoint.head == truth.checkpoint.head
        assert answer.key != truth.key or answer.items == truth.items


@given(st.data())
def test_any_bytes_are_a_true_proof_or_invalid(valid, data):
    check_harmless(data.draw(st.binary() | mutations(valid[0])), valid[1])


def test_any_change_to_one_value_is_refused(valid):
    original = json.loads(valid[0])
    for text in json_variants(valid[0]):
        if json.dumps(original) != text:
            with pytest.raises(Invalid):
                KeyProof.parse(text.encode()).verify(MANIFEST)


def test_deep_nesting_and_spare_hashes_are_refused(valid):
    proof = KeyProof.parse(valid[0])
    for data in (b"[" * 100_000, dataclasses.replace(proof, hashes=proof.hashes * 2).encode()):
        with pytest.raises(Invalid):
            KeyProof.parse(data).verify(MANIFEST)
