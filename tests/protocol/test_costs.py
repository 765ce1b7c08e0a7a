"""No sender makes a peer compute or store much, and none crowds out the others."""

import cProfile
from math import inf

import pytest
from msgspec.structs import replace

from bb_mq import Receipt, limits
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.protocol.accepting import clashes
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.batch import key_hashes
from tests.protocol.support import counted, made_up, overheard, replies, said, started
from tests.simulator.posters import RawCaller, item
from tests.simulator.signatures import cheap_board

WIDEST = masks.pack(masks.full(limits.MAX_BATCH_ITEMS))


def stored_bytes(host):
    return sum(len(value) for table in host.store.tables.values() for value in table.values())


def test_a_request_for_evidence_takes_bounded_steps_however_it_repeats_itself(monkeypatch):
    """The liar has endorsed each item singly, so that no endorsement proves two at once."""
    world = started(liars=[3])
    liar, size = world.hosts[3], 512
    name = world.rogue.post([0, 1], [item("file", f"k{n}") for n in range(size)])
    world.run(1)
    live = world.hosts[0].peer._live[1]
    for n in range(size):
        live.door.evidence([liar.sign(liar.endorsement(name, 1 << n, n))], {name: 1 << n}, inf)
    assert live.period.tallies.certified(name) == masks.full(size)
    evidence, steps = live.period.tallies.evidence({name: masks.full(size)})
    assert steps == size + 2 and len(evidence) > 200
    assert [each.signer for each in evidence[:4]] in ([0, 1, 3, 3], [1, 0, 3, 3])
    for position in (0, size - 1):
        hashes = key_hashes([entry := live.period.batches.listings[name].entries()[position]])
        assert live.period.locks.find(hashes) == {hashes[0]: [(entry, name, position)]}
    searches, answers = (
        counted(monkeypatch, type(live.period.tallies), "evidence"),
        overheard(world, m.Evidence),
    )
    for _ in range(100):
        liar.send([0], m.WantEvidence(1, ((name, WIDEST),) * limits.MAX_PAGE_ROWS))
    world.run(0.5)
    assert answers and len(searches) < 40
    assert all(len(wanted) == 1 for _, wanted in searches)


def test_no_request_for_evidence_holds_a_peer_long_whatever_a_poster_has_brought():
    """Work is counted in function calls, which do not depend on the machine."""
    world = started(liars=[3])
    liar, victim, size = world.hosts[3], world.hosts[0], 64
    name = world.rogue.post([0, 1], [item("file", f"k{n}") for n in range(size)])
    world.run(1)
    for n in range(size):
        rows = ((name, masks.pack(1 << n)),) * limits.MAX_ENDORSEMENT_ROWS
        claim = m.Claim(1, name, WIDEST, (liar.sign(m.Endorsement(1, n, rows)),))
        world.network.send(world.rogue.index, [0], claim)
    world.run(0.5)
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: victim.peer.status().view is not None)
    with cProfile.Profile() as profile:
        victim.receive(3, m.WantEvidence(1, ((name, WIDEST),) * 64))
    assert sum(each.callcount for each in profile.getstats()) < 2000


@pytest.mark.parametrize("way", ["evidence", "claim"])
def test_a_liar_cannot_get_its_endorsement_into_an_honest_record_in_many_pieces(way):
    world = started(liars=[3])
    liar, victim, size = world.hosts[3], world.hosts[0], 64
    items = [item("file", f"k{n}") for n in range(size)]
    name = world.rogue.post([1, 2] if way == "evidence" else [0, 1], items)
    world.rogue.post([0], [item("vote", "k", "a"), item("vote", "k", "b")])  # so it seeks evidence
    world.run(2)
    pieces = tuple(liar.sign(liar.endorsement(name, 1 << n, n)) for n in range(size))
    for start in range(0, size, 16):
        if way == "evidence":
            liar.send([0], m.Evidence(1, pieces[start : start + 16]))
        else:
            claim = m.Claim(1, name, WIDEST, pieces[start : start + 16])
            world.network.send(world.rogue.index, [0], claim)
        world.run(1)
    certified = victim.peer._live[1].period.tallies.certified(name)
    assert certified == {"evidence": 0b1, "claim": 0b11}[way]
    if way == "evidence":  # it fetched the batch, and has locked just that item
        entries = victim.peer._live[1].period.batches.listings[name].entries().all()
        (hits,) = victim.peer._live[1].period.locks.find(key_hashes(entries)).values()
        assert hits == [(entries[0], name, 0)]


def test_nor_in_a_record_of_its_own_beyond_the_limit_of_the_view(monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.closing.closing.MAX_EXCESS_BYTES", 64)
    world = started(liars=[3])
    liar, leader, size = world.hosts[3], world.hosts[2], 32
    name = world.rogue.post([0, 1], [item("file", f"k{n}") for n in range(size)])
    world.network.lose_statements(m.Vote, world.everyone)
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: len(said(world, m.Vote)) == 3)
    world.network.isolate(1)
    pieces = tuple(liar.sign(liar.endorsement(name, 1 << n, n)) for n in range(size))
    liar.say([2], m.ViewChange(1, 1, liar.record(1, [(name, masks.full(size))]), ()))
    for _ in range(24):
        liar.beat([2])
        liar.send([2], m.Evidence(1, pieces))
        world.step()
    assert 1 < leader.peer._live[1].period.tallies.certified(name).bit_count() < 8


@pytest.mark.parametrize("batches", ["malformed", "clashing"])
def test_posters_get_equal_time_and_not_equal_numbers_of_posts(batches):
    world = started()
    booth = RawCaller(world, "booth")
    for _ in range(8):
        post, _ = world.rogue.batch([item("vote", "k", str(n)) for n in range(4096)], 1)
        spoilt = replace(post, bodies=post.bodies[::-1])
        world.rogue.send([0], spoilt if batches == "malformed" else post)
    for number in range(20):
        booth.post([0], [item("vote", f"k{number}")])
    world.step()
    assert len(said(world, m.Endorsement)[0][1].rows) >= 20


@pytest.mark.parametrize("padding", ["rows", "masks", "endorsements", "items"])
def test_a_liar_cannot_pad_its_endorsement_of_a_real_batch(padding):
    world = started(liars=[3])
    name = world.rogue.post([0], [item("vote", "k")])
    world.run(1)
    before = stored_bytes(world.hosts[0])
    for number in range(100):
        rows = {
            "rows": ((name, WIDEST),) * limits.MAX_ENDORSEMENT_ROWS,
            "masks": ((name, b"\1".ljust(len(WIDEST), b"\0")),),
            "endorsements": ((name, WIDEST),),
            "items": ((name, masks.pack(1 << 4000 - number)),),
        }[padding]
        world.hosts[3].say([0], m.Endorsement(1, number, rows))
    world.run(3)
    assert stored_bytes(world.hosts[0]) - before < 2 * limits.KIB


@pytest.mark.parametrize("way", ["broadcast", "gap", "heartbeat", "evidence", "claim"])
def test_a_full_store_takes_few_endorsements_of_nothing_by_any_way(way, monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.period.quota.MAX_UNBACKED_ROWS_WHEN_FULL", 64)
    world = started(liars=[3])
    name = world.rogue.post([0], [item("vote", "k")])
    world.run(1)
    world.hosts[0].peer.set_store_full(way != "claim")
    before, liar = stored_bytes(world.hosts[0]), world.hosts[3]
    for number in range(50):
        rows = [(made_up(63 * number + row), WIDEST) for row in range(63)]
        signed = liar.sign(m.Endorsement(1, number, ((made_up(10**6 + number), b"\1"), *rows)))
        beat = m.Heartbeat(1, (), ((1, 50),), (signed,) * (way == "heartbeat"), (), b"", (), ())
        liar.send([0], beat)
        if way == "claim":
            world.rogue.send([0], m.Claim(1, name, b"\1", (signed,)))
        elif way != "heartbeat":
            wrapped = {"gap": m.Endorsements(1, (signed,)), "evidence": m.Evidence(1, (signed,))}
            liar.send([0], wrapped.get(way, signed))
    world.run(3)
    assert stored_bytes(world.hosts[0]) - before < 40 * limits.KIB


@pytest.mark.parametrize("by", ["claim", "post"])
def test_asking_again_about_a_refused_batch_is_charged_to_the_asker(by, monkeypatch):
    world = started()
    booth = RawCaller(world, "booth")
    world.post(*[item("vote", f"k{n}") for n in range(1024)])
    post, name = world.rogue.batch([item("vote", f"k{n}", "b") for n in range(1024)], 1)
    world.rogue.send([0], post)
    world.run(1)
    judged = counted(monkeypatch, clashes, "judge")
    for _ in range(200):
        world.rogue.send([0], m.Claim(1, name) if by == "claim" else post)
    booth.send([0], m.Claim(1, name))
    world.run(0.5)
    assert len(judged) < 8 and len(replies(world.rogue, m.Busy)) > 190
    assert replies(booth, m.Verdict)


def test_so_is_each_share_after_the_first():
    world = started()
    name = world.rogue.post(world.everyone, [item("vote", f"k{n}") for n in range(10)])
    world.run(1)
    for mask in range(1, 1024):
        world.rogue.send([0], m.Claim(1, name, masks.pack(mask)))
    world.run(0.5)
    assert 10 < len(replies(world.rogue, m.Shared)) < 200


def test_a_poster_in_debt_still_gets_its_first_share_on_the_part_that_did_not_clash():
    world = started()
    name = world.rogue.post(world.everyone, [item("vote", "k")])
    world.run(1)
    submission = world.poster.submit([item("vote", "k", "b"), item("vote", "free")])
    while not all(submission.outcomes) and world.now < 20:
        for _ in range(200):
            world.poster.send(world.everyone, m.Claim(1, name, b"\1"))
        world.step()
    assert isinstance(submission.outcomes[1], Receipt)


def test_nobody_but_its_poster_can_divert_a_share():
    world = started()
    booth = RawCaller(world, "booth")
    post, name = booth.batch([item("vote", "k")], 1)
    booth.send([0], post)
    world.run(1)
    world.rogue.send([0], m.Claim(1, name))
    world.run(1)
    booth.send([1, 2], post)
    world.run(1)
    assert {peer for peer, _ in replies(booth, m.Shared)} == {0, 1, 2}


def test_a_poster_that_posts_again_gets_the_share_that_another_was_first_to_ask_for():
    world = started()
    booth = RawCaller(world, "booth")
    post, name = booth.batch([item("vote", "k")], 1)
    booth.send([0], post)
    world.run(1)
    world.hosts[0].restart()  # and so forgets whose batch it is
    world.run(3)
    world.rogue.send([0], m.Claim(1, name))
    world.run(1)
    booth.send([0, 1, 2], post)
    world.run(1)
    assert {peer for peer, _ in replies(booth, m.Shared)} == {0, 1, 2}


@pytest.mark.parametrize("what", ["statement", "seal", "order", "accusation", "post"])
def test_a_flood_of_bad_signatures_gets_a_bounded_number_of_checks(what, monkeypatch):
    world = started(liars=[3])
    liar, (post, _) = world.hosts[3], world.rogue.batch([item("vote", "k")], 1, forged=True)
    checks = counted(monkeypatch, type(cheap_board(4, 3)[0]), "signed_by")
    for number in range(5000):
        calls = tuple(m.Signed(p, number, m.encode(m.Call(9)), b"forged") for p in range(3))
        order = m.Order(world.operator.keys.sign_key, 1, number, False, None, b"forged")
        if what in ("statement", "seal"):
            beat = m.Heartbeat(10, calls, (), (), (), b"", (), ())
            liar.send([0], beat if what == "seal" else calls[0])
        else:
            world.rogue.send([0], {"order": order, "post": post}.get(what, m.Accuse(calls[0])))
    world.run(0.5)
    assert 0 < len(checks) < 1200
    assert isinstance(world.post(item("vote", "beside"))[0], Receipt)


def test_so_does_a_flood_of_checkpoints_with_many_lines(monkeypatch):
    world, checks = started(liars=[3]), counted(monkeypatch, Checkpoint, "verify")
    for number in range(200):
        world.hosts[3].beat([0], checkpoint=b"%d" % number + b"\n" * 40)
    world.run(0.25)
    assert 0 < len(checks) < 25


def test_one_posters_strays_do_not_spoil_a_peers_endorsements_of_the_others(monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.period.quota.MAX_UNBACKED_ROWS", 16)
    monkeypatch.setattr("bb_mq.protocol.accepting.quarantine.MAX_UNDER_ENDORSED_BATCHES", 4)
    world = started()
    booth = RawCaller(world, "booth")
    world.hosts[3].crash()
    for number in range(40):
        world.rogue.post([0], [item("vote", f"stray {number}")])
        if number > 20:
            booth.post(range(3), [item("vote", f"k{number}")])
        world.step()
    world.run(2)
    assert len(replies(booth, m.Shared)) == 3 * 19
