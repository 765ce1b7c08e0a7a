"""Handovers: the independent verifier and bb-mq must accept and refuse the same things."""

import json
import random
import shutil
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import pytest

from bb_mq import InputError, Invalid, Manifest, Receipt
from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.proving.proof import KeyProof, prove
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource, Missing
from bb_mq.board.reading.times import dates_of
from bb_mq.crypto import merkle
from bb_mq.errors import ChainNeeded
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.item import Handover, PeriodEnd
from tests.board.build import entry, publish, sign_anything, vote, votes, vouch
from tests.independent import verifier as v
from tests.independent.support import (
    b64,
    changed,
    example,
    example_values,
    flip,
    proof_showing,
    quick_pairings,
    receipt_text,
    refused,
)
from tests.independent.verifier.board import read_entries
from tests.independent.verifier.crypto import climb
from tests.independent.verifier.entries import parse_period
from tests.independent.verifier.notation import digest, from_base64url
from tests.support import Dealer

FILES = ["first", "second, pending", "second", "third, pending", "third"]
ACCEPTED, REJECTED, UNDECIDED = "accepted", "rejected", "needs the chain"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Four peers have periods 1 and 2, seven have 3 and 4, and four others have 5."""
    root, first = tmp_path_factory.mktemp("chain"), Dealer()
    board, files = root / "board", {"first": first.manifest.encode().decode()}

    def period(number, dealer, items, **options):
        checkpoint = publish(dealer, board, items, at=100 * number, **options)
        shutil.copytree(board, root / str(number))
        return checkpoint.head

    def hand_over(number, dealer, items, name, peers):
        successor = dealer.successor(peers)
        files[f"{name}, pending"] = successor.manifest.encode().decode()
        heads[number] = period(number, dealer, items, successor=successor)
        files[name] = successor.manifest.encode().decode()
        return successor

    heads = {1: period(1, first, votes(5))}
    second = hand_over(2, first, [vote("A")], "second", 7)
    heads[3] = period(3, second, [vote("A", kind="cancel"), vote("B")])
    third = hand_over(4, second, [], "third", 4)
    heads[5] = period(5, third, [vote("A", kind="file")])
    log = read_entries(board, heads[5].size)
    return SimpleNamespace(
        root=root, files=files, heads=heads, log=log, dealers=[first, second, third]
    )


@pytest.fixture(autouse=True)
def quick(request):
    if "real_pairings" in request.node.name:
        yield
    else:
        with quick_pairings():
            yield


read = cache(v.Chain)


def verdict(check):
    try:
        check()
    except v.NeedsChain, ChainNeeded:
        return UNDECIDED
    except v.Invalid, Invalid, InputError, Missing:
        return REJECTED
    return ACCEPTED


def opened(file, folder):
    board = Board.open(Manifest.parse(file), FolderSource(folder))
    for period in board.periods():
        board.checkpoint_of(period)
    return board


def both_refuse_the_board(file, folder, reason):
    with refused(reason):
        v.verify_board(read(file), folder)
    assert verdict(lambda: opened(file, folder)) == REJECTED


def judge_proof(file, text):
    ours = verdict(lambda: v.verify_proof(read(file), text, "A"))
    assert ours == verdict(lambda: KeyProof.parse(text.encode()).verify(Manifest.parse(file))), text
    return ours


def both_refuse_the_proof(file, proof, reason):
    with refused(reason):
        v.verify_proof(read(file), proof, "A")
    assert judge_proof(file, proof) == REJECTED


def head_of(log):
    return Head(len(log), merkle.root(merkle.leaf_hashes(log)))


def whole_proof(dealer, log, file=None):
    """A proof for the key A that shows all of `log`, and carries that file."""
    note = dealer.checkpoint(head_of(log)).note.decode()
    proof = proof_showing(range(len(log)), log, note, "A")
    return changed(proof, {"version": 2, "manifest": json.loads(file)}) if file else proof


def end(dealer, period, first, to=None, final=False):
    handover = to and Handover(to.manifest.board_id, 1)
    return PeriodEnd(period, first, dealer.manifest.board_id, final, handover).encode()


def link(dealer, log):
    """An object of a history, whose proof is of the last entry of `log`."""
    path = merkle.Tree(merkle.leaf_hashes(log)).path(len(log) - 1)
    return {
        "manifest": dealer.manifest.fields(),
        "checkpoint": dealer.checkpoint(head_of(log)).note.decode(),
        "entry": b64(log[-1]),
        "path": [b64(each) for each in path],
    }


# Sound chains


def test_the_pages_example_with_real_pairings():
    first = json.loads(example("manifest"))
    fields = first | json.loads(example("successor")) | {"history": [{"manifest": first}]}
    chain = v.Chain(json.dumps(fields))
    values = {name: bytes.fromhex(x) for name, x in example_values("handover").items()}
    ids = chain.election_id, chain.pending.board_id
    assert ids[1] == values["successor"]
    assert parse_period(values["entry 4"]) == (2, 4, False, *ids, (2).to_bytes(8))
    assert climb(values["entry 4"], 4, 5, [values["path"]]) == values["root"]
    receipt = example("second receipt")
    assert v.verify_receipt(chain, receipt) == (("A-17", "cancel", digest(b"spoiled")), 3)
    with pytest.raises(v.NeedsChain):
        v.verify_receipt(v.Chain(example("manifest")), receipt)


def test_two_handovers_with_real_pairings(made):
    board = v.verify_board(v.Chain(made.files["first"]), made.root / "5")
    assert [period for _, period in board.published] == [1] * 5 + [2, 3, 3, 5]
    ids = [manifest.board_id for manifest in board.chain.manifests]
    assert ids == [dealer.manifest.board_id for dealer in made.dealers]


@pytest.mark.parametrize("trusted", FILES)
def test_both_read_each_period_from_any_manifest(made, trusted):
    file = made.files[trusted]
    for period in range(1, 6):
        ours = v.verify_board(read(file), folder := made.root / str(period))
        theirs = opened(file, folder)
        assert ours.last_period.number == theirs.period == period
        assert ours.chain.manifests[-1].board_id == theirs.manifest.board_id
        printed = fingerprint(theirs.manifest, made.heads[period])
        assert v.fingerprint(ours.chain, ours.checkpoint) == printed
        proof = prove(theirs, "A").encode()
        assert json.loads(proof)["version"] == (1 if period == 1 else 2)
        for other in made.files.values():
            found = v.verify_proof(read(other), proof, "A")
            assert [each.period for each in found] == [n for n in (2, 3, 5) if n <= period]
            assert len(KeyProof.parse(proof).verify(Manifest.parse(other)).items) == len(found)


# Histories


def reusing(made, part):
    """The third manifest with one key of the first, pending."""
    first, _, third = made.dealers
    peers = list(third.manifest.peers)
    peers[0] = replace(peers[0], link_key=getattr(first.manifest.peers[1], part))
    return {"peers": replace(third.manifest, peers=tuple(peers)).fields()["peers"]}


def relinked(at, make):
    return lambda made: {f"history.{at}": link(made.dealers[at], make(made.log, *made.dealers))}


def pending(change):
    return lambda made: change(made) | {"history.1.checkpoint": ...}


SPOILT = {
    "no history": (lambda _: {"history": ...}, "malformed"),
    "empty": (lambda _: {"history": []}, "start with the first"),
    "no first": (lambda _: {"history.0": ...}, "start with the first"),
    "no second": (lambda _: {"history.1": ...}, "succeeds another"),
    "first proof missing": (lambda _: {"history.0.checkpoint": ...}, "malformed"),
    "null checkpoint": (lambda _: {"history.1.checkpoint": None}, "malformed"),
    "no path": (lambda _: {"history.1.path": ...}, "malformed"),
    "short path": (lambda _: {"history.1.path.0": ...}, "too short"),
    "other path": (lambda _: {"history.1.path.0": b64(bytes(32))}, "not the checkpoint's last"),
    "other rules": (lambda _: {"rules.admit": {"vote": {"max_bytes": 1}}}, "not a handover to"),
    "other election": (pending(lambda _: {"succeeds.first": "00" * 32}), "succeeds another"),
    "other pattern": (pending(lambda _: {"rules.key_pattern": "x"}), "changed"),
    "other clashes": (pending(lambda _: {"rules.kinds.file": ["file"]}), "changed"),
    "old link key": (pending(lambda made: reusing(made, "link_key")), "key of an earlier"),
    "old key of another sort": (pending(lambda m: reusing(m, "sign_key")), "key of an earlier"),
    "signed by the heir": (
        lambda m: {"history.1.checkpoint": m.dealers[2].checkpoint(m.heads[4]).note.decode()},
        "too few peers",
    ),
    "plain period": (relinked(1, lambda log, a, b, c: log[:11]), "not a handover to"),
    "other id": (relinked(1, lambda log, a, b, c: [*log[:11], end(a, 4, 11, c)]), "not a handover"),
    "period 0": (relinked(0, lambda log, a, b, c: [end(a, 0, 0, b)]), "impossible period"),
    "period above size": (relinked(0, lambda log, a, b, c: [end(a, 2, 0, b)]), "impossible"),
    "same period": (relinked(1, lambda log, a, b, c: [*log[:8], end(b, 2, 8, c)]), "periods do"),
    "same size": (relinked(1, lambda log, a, b, c: [*log[:7], end(b, 3, 7, c)]), "sizes do"),
}


@pytest.mark.parametrize("name", SPOILT)
def test_both_refuse_a_history(made, name):
    change, reason = SPOILT[name]
    text = changed(made.files["third"], change(made))
    with refused(reason):
        v.Chain(text)
    with pytest.raises(InputError):
        Manifest.parse(text)


@pytest.mark.parametrize(
    ("changes", "handovers"),
    [
        ({"history.1.manifest.history": 7, "history.0.remark": 7}, 2),
        ({"history.1.checkpoint": ..., "history.1.entry": 7}, 1),
        ({"version": 1, "history": 7}, 0),
    ],
    ids=str,
)
def test_both_ignore_the_same_members(made, changes, handovers):
    text = changed(made.files["third"], changes)
    assert len(v.Chain(text).handovers) == len(Manifest.parse(text).chain) - 1 == handovers


def places(value, path=()):
    """The dotted path and the value of each member, at any depth."""
    members = value.items() if isinstance(value, dict) else enumerate(value)
    for step, member in members:
        yield ".".join(map(str, (*path, step))), member
        if isinstance(member, dict | list):
            yield from places(member, (*path, step))


def mutated(rng, text, wanted):
    """One member is removed, changed a little, or given the value of another."""
    everything = list(places(json.loads(text)))
    path, value = rng.choice([each for each in everything if wanted(each[0])])
    alike = [other for _, other in everything if type(other) is type(value)]
    choices = [..., rng.choice([None, 0, "", [], {}]), rng.choice(alike)]
    if isinstance(value, str) and value:
        at = rng.randrange(len(value))
        choices += [value[:at] + rng.choice("0123abAB") + value[at + 1 :]] * 2
    if isinstance(value, int):
        choices += [value - 1, value + 1]
    return path, changed(text, {path: rng.choice(choices)})


def test_both_judge_mutated_histories_alike(made):
    """Peers are left alone, since the page does not ask a reader to check their share keys."""
    rng, seen = random.Random(1), set()
    for _ in range(120):
        file = made.files[rng.choice(["second", "third"])]
        path, text = mutated(rng, file, lambda path: "peers" not in path and "kinds." not in path)
        ours = verdict(lambda text=text: v.Chain(text))
        assert ours == verdict(lambda text=text: Manifest.parse(text)), (path, text)
        seen.add(ours)
    assert seen == {ACCEPTED, REJECTED}


# Receipts


def judge_receipt(file, text):
    ours = verdict(lambda: v.verify_receipt(read(file), text))
    assert ours == verdict(lambda: Receipt.parse(text).verify(Manifest.parse(file))), text
    return ours


def receipt_of(dealer, period):
    return str(dealer.receipts(period, [entry(key) for key in "ABC"])[1])


@pytest.mark.parametrize(
    ("trusted", "expected"),
    [
        ("first", "+++++ ????? ????? ????? -----"),
        ("second, pending", "+++++ +++++ ????? ????? -----"),
        ("second", "++--- --+++ --??? --??? -----"),
        ("third, pending", "++--- --+++ --+++ --??? -----"),
        ("third", "++--- --++- ----+ ----? -----"),
    ],
)
def test_receipts_by_signer_and_period(made, trusted, expected):
    """For periods 1 to 5, of each manifest, a rival of the second, and another election's heir."""
    signs = {ACCEPTED: "+", REJECTED: "-", UNDECIDED: "?"}
    others = made.dealers[0].successor(1, seed=9), Dealer(1, seed=1).successor(1)
    found = [
        "".join(signs[judge_receipt(made.files[trusted], receipt_of(by, n))] for n in range(1, 6))
        for by in (*made.dealers, *others)
    ]
    assert " ".join(found) == expected


def test_a_receipt_has_only_one_version(made):
    old, new = (from_base64url(receipt_of(made.dealers[n], 2 + n)[5:]) for n in (0, 1))
    for file in made.files.values():
        assert judge_receipt(file, receipt_text(2, old[:4] + old)) == REJECTED
        assert judge_receipt(file, receipt_text(1, new[4:])) == REJECTED
        assert judge_receipt(file, receipt_text(2, new[:-32])) == REJECTED


def test_both_judge_mutated_receipts_alike(made):
    """The item's own bytes are left alone: bb-mq is stricter on control characters."""
    rng, seen = random.Random(2), set()
    for _ in range(400):
        text = receipt_of(rng.choice(made.dealers), rng.randrange(7))
        fields = from_base64url(text[5:])
        at = rng.choice([rng.randrange(20), rng.randrange(66), -rng.randrange(1, 97)])
        fields = rng.choice([fields, flip(fields, at), flip(fields, at), fields[:at]])
        version = rng.choice([text[3]] * 5 + ["1", "2"])
        seen.add(judge_receipt(made.files[rng.choice(FILES)], receipt_text(version, fields)))
    assert seen == {ACCEPTED, REJECTED, UNDECIDED}


# Checkpoints and times


def test_a_checkpoint_counts_only_for_the_sizes_of_its_manifest(made):
    file = made.files["third"]
    true_heads = [head_of(made.log[:size]) for size in range(1, 15)]
    for dealer, sizes in zip(made.dealers, (range(1, 9), range(9, 13), range(13, 15)), strict=True):
        for head in [*true_heads, Head(8, bytes(32)), Head(12, bytes(32))]:
            note = dealer.checkpoint(head).note
            expected = ACCEPTED if head in true_heads and head.size in sizes else REJECTED
            assert verdict(lambda n=note: v.verify_checkpoint(read(file), n)) == expected
            assert verdict(lambda n=note: Checkpoint.verify(Manifest.parse(file), n)) == expected


def dates(file, folder, period):
    """What the two files of times say, where they are valid."""
    board, claims = v.verify_board(read(file), folder), []
    for name in (f"times/{period}", "time"):
        note = (folder / name).read_bytes()
        try:
            claims.append(v.verify_times(board.chain, board.checkpoint, note, name == "time"))
        except v.Invalid:
            claims.append(None)
    return claims


@pytest.mark.parametrize(("by", "latest"), [(0, None), (1, None), (2, (900, 900))])
def test_only_the_successor_says_that_a_handover_is_the_newest(made, tmp_path, by, latest):
    folder = shutil.copytree(made.root / "4", tmp_path / "board")
    vouch(made.dealers[by], folder, made.heads[4], 900)
    assert dates(made.files["first"], folder, 4) == [(400, None), latest]
    assert dates_of(opened(made.files["first"], folder)) == (400, latest and 900)


def test_retired_keys_cannot_say_that_an_earlier_period_is_the_newest(made, tmp_path):
    folder = shutil.copytree(made.root / "1", tmp_path / "board")
    vouch(made.dealers[0], folder, made.heads[1], 900)
    assert dates(made.files["second"], folder, 1) == [(100, None), (900, None)]
    assert dates_of(opened(made.files["second"], folder)) == (100, None)


# Boards and key proofs by retired keys, rivals and hosts


def split_periods(log):
    ends = [index + 1 for index, each in enumerate(log) if each[0] == 0]
    return [log[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


# Each gives the signer and a log, which is shown to a reader who trusts the second manifest.
FORGED = {
    "goes on": (lambda log, a, b: (a, [*log[:8], end(a, 3, 8)]), "too few peers"),
    "never handed over": (lambda log, a, b: (a, [*log[:7], end(a, 2, 6)]), "forks from"),
    "last period, shorter": (lambda log, a, b: (a, [*log[:6], end(a, 2, 6)]), "not the handover"),
    "handed over sooner": (lambda log, a, b: (a, [end(a, 1, 0, b)]), "without a proof"),
    "more periods": (
        lambda log, a, b: (a, [end(a, n + 1, n) for n in range(3)]),
        "another board|not the handover",
    ),
    "heir too soon": (lambda log, a, b: (b, [end(b, 1, 0)]), "too few peers"),
    "heir with the old id": (lambda log, a, b: (b, [*log[:8], end(a, 3, 8)]), "another board"),
    "heir drops the handover": (
        lambda log, a, b: (b, [*log[:7], end(a, 2, 6), end(b, 3, 8)]),
        "not the handover|fork",
    ),
    "ended sooner": (lambda log, a, b: (a, [end(a, 1, 0, final=True)]), "final entry of"),
    "heir rewrites": (
        lambda log, a, b: (b, [*log[:6], entry("B"), log[7], end(b, 3, 8)]),
        "log of a fork",
    ),
}


@pytest.mark.parametrize("name", FORGED)
def test_both_refuse_a_forged_board(made, tmp_path, name):
    forge, reason = FORGED[name]
    signer, log = forge(made.log, *made.dealers[:2])
    sign_anything(signer, tmp_path, split_periods(log))
    both_refuse_the_board(made.files["second"], tmp_path, reason)


@pytest.mark.parametrize("name", FORGED)
def test_both_refuse_a_forged_proof(made, name):
    forge, reason = FORGED[name]
    proof = whole_proof(*forge(made.log, *made.dealers[:2]))
    both_refuse_the_proof(made.files["second"], proof, reason)


def test_a_pending_manifest_that_is_shown_signs_nothing(made):
    second = made.dealers[1]
    rival = second.successor(1, seed=9)
    shown = rival.manifest.encode().decode()
    for log in ([*made.log[:8], end(second, 3, 8)], [*made.log[:8], end(rival, 3, 8)]):
        for trusted in ("first", "second"):
            both_refuse_the_proof(made.files[trusted], whole_proof(rival, log, shown), "too few")
    with pytest.raises(v.NeedsChain):
        v.verify_receipt(read(made.files["first"]).joined(read(shown)), receipt_of(rival, 3))


def test_a_pending_manifest_that_is_trusted_signs_no_log(made):
    first, second, _ = made.dealers
    proof = whole_proof(second, [end(first, 1, 0)])
    both_refuse_the_proof(made.files["second, pending"], proof, "too few")


def test_a_rival_successor_misleads_only_a_reader_of_the_first_manifest(made, tmp_path):
    folder, first = shutil.copytree(made.root / "1", tmp_path / "board"), made.dealers[0]
    publish(first, folder, [], successor=(rival := first.successor(1, seed=9)))
    publish(rival, folder, votes(9, "R"))
    misled = v.verify_board(read(made.files["first"]), folder).chain
    with refused("fork"):
        misled.joined(read(made.files["third"]))
    proof = prove(opened(made.files["first"], folder), "A").encode().decode()
    for trusted in FILES[1:]:
        reason = "another successor" if trusted == "second, pending" else "fork|too few"
        both_refuse_the_board(made.files[trusted], folder, reason)
        both_refuse_the_proof(made.files[trusted], proof, reason)


@pytest.mark.parametrize("period", [2, 3])
@pytest.mark.parametrize("served", [None, "first", "second, pending", "third", "third, pending"])
def test_a_host_with_the_wrong_successor(made, tmp_path, period, served):
    folder = shutil.copytree(made.root / str(period), tmp_path / "board")
    (path,) = (folder / "successors").iterdir()
    path.write_text(made.files[served]) if served else path.unlink()
    reason = "not the successor" if served else "is missing|too few"
    for trusted in FILES[:2]:
        both_refuse_the_board(made.files[trusted], folder, reason)


def test_a_proof_needs_the_chain_from_one_side_only(made):
    proof = prove(opened(made.files["first"], made.root / "5"), "A").encode()
    for changes in ({"version": 1}, {"manifest": json.loads(made.files["second"])}):
        text = changed(proof, changes)
        both_refuse_the_proof(made.files["second"], text, "too few")
        assert len(v.verify_proof(read(made.files["third"]), text, "A")) == 3
        assert len(KeyProof.parse(text.encode()).verify(made.dealers[2].manifest).items) == 3
    both_refuse_the_proof(Dealer(1).manifest.encode().decode(), proof.decode(), "another election")


def test_both_judge_mutated_proofs_alike(made):
    rng, seen = random.Random(3), set()
    proof = prove(opened(made.files["first"], made.root / "5"), "A").encode()
    for _ in range(120):
        _, text = mutated(rng, proof, lambda x: "manifest." not in x and x != "key")
        file = made.files[rng.choice(FILES)]
        ours = judge_proof(file, text)
        seen.add(ours)
    assert seen == {ACCEPTED, REJECTED}
