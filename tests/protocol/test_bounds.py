"""Whatever a poster or a faulty peer sends, a peer holds and does a bounded amount."""

from math import inf

import pytest

from bb_mq import Receipt, Unknown, limits
from bb_mq.protocol.closing.records import Records, page_digest
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import MESSAGE_SECONDS
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.period.tallies import Tally
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import made_up, overheard, replies, started
from tests.simulator.posters import item
from tests.simulator.world import World


def names(count):
    return [made_up(number) for number in range(count)]


def test_a_flood_is_told_busy_at_once_and_shuts_out_no_other_poster(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WAITING_POSTS", 8)
    world = started()
    world.post(item("file", "first"))
    for number in range(100):
        world.rogue.post(world.everyone, [item("vote", f"k{number}")])
    post, name = world.booth.batch([item("vote", "beside")], 1)
    world.booth.send(world.everyone, post)
    world.step()
    assert world.oracle.certifiable(name)
    world.step()
    assert len(replies(world.rogue, m.Busy)) == 4 * 92


def test_a_client_backs_off_from_a_full_store_and_sends_the_bodies_again_when_there_is_room():
    world, sent = started(), []
    world.network.censor = lambda _source, target, message: target == 0 and sent.append(message)
    for host in world.hosts:
        host.peer.set_store_full(True)
    (outcome,) = world.post(item("vote", "a"), timeout_seconds=20)
    assert isinstance(outcome, Unknown) and "busy (the store is full" in outcome.reason
    assert sum(isinstance(each, m.Post) for each in sent) == 1
    assert sum(isinstance(each, m.Claim) for each in sent) < 20
    submission = world.poster.submit([item("vote", "b")])
    world.run(5)
    for host in world.hosts:
        host.peer.set_store_full(False)
    world.run(5)
    assert isinstance(submission.outcomes[0], Receipt)


def test_a_liar_cannot_fill_a_store_with_endorsements_of_nothing(monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.period.quota.MAX_UNBACKED_ROWS", 10)
    world = started(liars=[3])
    for number, name in enumerate(names(200)):
        world.hosts[3].say([0], m.Endorsement(1, number, ((name, b"\1"),)))
    world.run(3)
    assert len(world.hosts[0].store.tables[1]) == 10


def test_a_peer_that_asks_too_much_is_not_answered_until_later():
    world = started(liars=[3])
    answers = overheard(world, m.Endorsements)
    for _ in range(20_000):
        world.hosts[3].send([0], m.WantEndorsements(1, 0))
    world.run(1)
    answered = len(answers)
    assert answered == pytest.approx(limits.MAX_WORK_BURST_SECONDS / MESSAGE_SECONDS, abs=2)
    world.hosts[3].send([0], m.WantEndorsements(1, 0))
    world.run(1)
    assert len(answers) == answered + 1


class Holder:
    """One peer's records, without the rest of the peer."""

    def __init__(self, world, index):
        self.context = Context(world.manifest, index, world.keys[index], world.timing, {})
        self.live = Live.load(self.context, 1, {})
        self.period, self.records = self.live.period, Records(self.context, self.live, {})

    def pass_on(self, other):
        """The sizes of the messages."""
        sent = [m.encode(message) for _, message in self.context.outbox.take().sends]
        for message in map(m.decode_message, sent):
            match message:
                case m.WantPage():
                    other.records.on_want_page(self.context.me, message)
                case m.Page():
                    other.records.on_page(message)
                case m.WantEvidence():
                    other.live.repair.on_want_evidence(self.context.me, message)
                case m.Evidence():
                    other.records.on_evidence(message, limit_bytes=0)
        return map(len, sent)


def hand_over(sender, receiver):
    """The size of the largest message that it takes."""
    digest, sizes = sender.records.own(), []
    while not receiver.records.obtain(digest):
        sizes += [*receiver.pass_on(sender), *sender.pass_on(receiver)]
        assert receiver.context.outbox.output.sends == [] and len(sizes) < 10_000
    assert receiver.records.union([digest]) == digest
    return max(sizes)


@pytest.mark.parametrize("rows", [(), ((bytes(32), b""),), ((bytes(32), b"\0"),)])
def test_a_liar_cannot_spin_its_record_out_with_pages_that_need_no_evidence(rows):
    holder, page = Holder(World(), 0), m.Page(1, rows, rest=bytes(32))
    holder.records.obtain(digest := page_digest(page))
    holder.records.on_page(page)
    assert not holder.records.obtain(digest)
    assert [want for _, want in holder.context.outbox.take().sends] == [m.WantPage(1, digest)]


def test_a_record_of_a_million_batches_crosses_in_small_messages():
    world, certified = World(), Tally()
    certified.certified = 1
    sender, receiver = Holder(world, 0), Holder(world, 1)
    sender.period.tallies.update(dict.fromkeys(names(1_000_000), certified))
    receiver.period.tallies = sender.period.tallies
    assert hand_over(sender, receiver) < 64 * limits.KIB


def test_so_does_the_evidence_for_a_peer_that_has_none():
    world = World(liars=[0, 2, 3])
    sender, receiver = Holder(world, 0), Holder(world, 1)
    rows = [(name, b"\1") for name in names(20_000)]
    for number, start in enumerate(range(0, len(rows), limits.MAX_ENDORSEMENT_ROWS)):
        body = m.Endorsement(1, number, tuple(rows[start : start + limits.MAX_ENDORSEMENT_ROWS]))
        signed = [world.hosts[peer].sign(body) for peer in (0, 2, 3)]
        sender.live.door.evidence(signed, masks.by_name(body.rows), inf)
    assert hand_over(sender, receiver) < limits.MAX_EVIDENCE_BYTES
    assert len(receiver.period.batches.missing) == len(rows)
