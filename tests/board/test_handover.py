"""Boards that have been handed over, read from each manifest of the chain."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import orjson
import pytest

from bb_mq import InputError, Invalid, Manifest, Receipt
from bb_mq.board import layout
from bb_mq.board.proving.proof import KeyProof, prove
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.times import dates_of
from bb_mq.board.writing.mending import Mender
from bb_mq.board.writing.writer import HandTo, Writer, staged
from bb_mq.errors import ChainNeeded, Fork
from bb_mq.formats.item import Handover, PeriodEnd
from bb_mq.formats.rules import Rules
from tests.board.build import entry, files_of, publish, sign_anything, vote, votes, vouch
from tests.support import Dealer


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """Four peers have periods 1 and 2, seven have 3 and 4, and four others have 5."""
    folder, first = tmp_path_factory.mktemp("chain") / "board", Dealer()
    publish(first, folder, votes(300))
    shutil.copytree(folder, before := folder.with_name("before"))
    pending = (second := first.successor(7)).manifest
    publish(first, folder, [vote("A")], successor=second, open_kinds=["cancel"], at=100)
    shutil.copytree(folder, just_after := folder.with_name("just after"))
    publish(second, folder, [vote("A", kind="cancel")])
    publish(second, folder, [], successor=(third := second.successor()))
    publish(third, folder, [vote("A", kind="file")])
    trusted = [first.manifest, pending, second.manifest, third.manifest]
    trusted = [Manifest.parse(each.encode().decode()) for each in trusted]
    return SimpleNamespace(**locals())


def opened(manifest, *folders):
    return Board.newest(manifest, list(map(FolderSource, folders)))


def test_every_manifest_of_the_chain_reads_the_whole_board_and_its_proofs(chain):
    for trusted in chain.trusted:
        board = opened(trusted, chain.before, chain.folder)
        assert [each.first_period for each in board.manifest.chain] == [1, 3, 5]
        assert board.manifest.chain[1].takeover.open_kinds == ("cancel",)
        assert all(board.checkpoint_of(period) for period in board.periods())
        proof = KeyProof.parse(prove(board, "A").encode())
        for other in chain.trusted:
            assert [item.period for item in proof.verify(other).items] == [2, 3, 5]
        assert orjson.loads(prove(opened(trusted, chain.before), "A").encode())["version"] == 1
        assert opened(trusted, chain.just_after).manifest.handovers >= 1
    with pytest.raises(Invalid, match="signed by 0"):
        replace(proof, successor=None).verify(chain.first.manifest)
    with pytest.raises(Invalid, match="another board"):
        proof.verify(Dealer(seed=1).manifest)


def test_a_receipt_counts_only_for_the_periods_of_its_manifest(chain):
    def receipt(dealer, period):
        return Receipt.parse(str(dealer.receipts(period, [entry("A")])[0]))

    oldest, pending, _, latest = chain.trusted
    for dealer, own in ((chain.first, (1, 2)), (chain.second, (3, 4)), (chain.third, (5, 6))):
        for period in range(1, 7):
            if period in own:
                receipt(dealer, period).verify(latest)
            else:
                with pytest.raises(Invalid, match=f"peers that had period {period}"):
                    receipt(dealer, period).verify(latest)
    receipt(chain.second, 3).verify(pending)
    with pytest.raises(ChainNeeded):
        receipt(chain.second, 3).verify(oldest)
    with pytest.raises(Invalid, match="another board"):
        receipt(chain.second, 3).verify(Dealer(seed=1).manifest)


def test_retired_keys_cannot_outbid_their_successor(chain, tmp_path):
    shutil.copytree(chain.before, forged := tmp_path / "forged")
    publish(chain.first, forged, votes(1000, "F"))
    assert opened(chain.first.manifest, forged).size > 1000  # for one who knows of no handover
    assert opened(chain.first.manifest, forged, chain.folder).period == 5
    with pytest.raises(Invalid, match="did not have the board"):
        opened(chain.second.manifest, forged)


def test_a_log_that_goes_on_under_the_old_keys_is_unsound(tmp_path):
    dealer = Dealer()
    ours, heir = dealer.manifest.board_id, Handover(dealer.successor().manifest.board_id, 1)
    ends = PeriodEnd(1, 0, ours, handover=heir), PeriodEnd(2, 1, ours)
    sign_anything(dealer, tmp_path, [[each.encode()] for each in ends])
    with pytest.raises(Invalid, match="entry 0 hands the board over"):
        opened(dealer.manifest, tmp_path).periods()


def test_two_successors_are_a_fork(chain, tmp_path):
    shutil.copytree(chain.before, other := tmp_path / "other")
    pending = (rival := chain.first.successor(seed=9)).manifest
    publish(chain.first, other, [], successor=rival)
    publish(rival, other, [])
    with pytest.raises(Fork, match="handed over twice"):
        opened(chain.first.manifest, other, chain.folder)
    with pytest.raises(Invalid, match="another successor"):
        opened(pending, chain.folder)


def test_only_the_successor_says_that_a_handover_is_still_the_newest(chain, tmp_path):
    shutil.copytree(chain.just_after, folder := tmp_path / "board")
    board = opened(chain.first.manifest, folder)
    vouch(chain.first, folder, board.checkpoint.head, 200)
    assert dates_of(board) == (100, None)
    vouch(chain.second, folder, board.checkpoint.head, 300)
    assert dates_of(board) == (100, 300)


@pytest.mark.parametrize("trusted", range(4))
def test_a_copy_is_the_same_from_any_manifest_and_can_be_mended(chain, tmp_path, trusted):
    manifest, source = chain.trusted[trusted], FolderSource(chain.folder)
    with Writer(manifest, tmp_path) as writer:
        writer.copy([FolderSource(chain.just_after)])
        writer.copy([source])
    assert files_of(tmp_path) == files_of(chain.folder)
    path = layout.successor_path(chain.first.manifest.board_id)
    (tmp_path / path).write_bytes(b"rot")
    outcomes = list(Mender(manifest, tmp_path, [source]).mend([]))
    assert path in [each.path for each in outcomes if each.damage and not each.failure]
    assert files_of(tmp_path) == files_of(chain.folder)


def test_an_install_that_was_cut_short_still_publishes_the_successor(tmp_path):
    successor = (dealer := Dealer()).successor().manifest
    with Writer(dealer.manifest, tmp_path) as writer:
        head = writer.stage(1, [], [], False, HandTo(successor, 1))
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints/1").write_bytes(dealer.checkpoint(head).note)
    Writer(dealer.manifest, tmp_path).close()
    assert staged(tmp_path) is None and opened(dealer.manifest, tmp_path).manifest == successor


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        (lambda file: file.pop("history"), "'history' is missing"),
        (lambda file: file["history"].clear(), "election's first"),
        (lambda file: file["history"].pop(0), "election's first"),
        (lambda file: file["history"].pop(), "does not succeed"),
        (lambda file: file["history"][0].pop("checkpoint"), "not taken over"),
        (lambda file: file["history"][1]["path"].reverse(), "not the last"),
        (lambda file: file["history"][1].update(entry=7), "malformed"),
        (lambda file: file["rules"].update(key_pattern="x"), "must keep"),
        (lambda file: file["peers"][0].update(link_key=file["peers"][1]["link_key"]), "same link"),
        (lambda file: file["rules"].update(admit={"vote": {"max_bytes": 1}}), "does not name"),
    ],
)
def test_a_spoilt_history_is_refused(chain, spoil, told):
    spoil(file := orjson.loads(chain.third.manifest.encode()))
    with pytest.raises(InputError, match=told):
        Manifest.parse(orjson.dumps(file).decode())


def test_a_successor_keeps_the_clashes_and_no_key():
    with pytest.raises(InputError, match="must keep"):
        Dealer().successor(rules=Rules.build({"vote": []}))
    with pytest.raises(InputError, match="only new keys"):
        Dealer().successor(seed=0)
