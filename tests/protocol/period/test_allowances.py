"""The small ledgers behind the bounds: what is charged, and what is given back."""

from math import ceil

import pytest

from bb_mq import limits
from bb_mq.protocol.accepting.contests import Contests
from bb_mq.protocol.accepting.quarantine import Quarantine
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import BYTE_SECONDS, ROW_SECONDS, Purpose
from bb_mq.protocol.period.quota import Quota
from bb_mq.protocol.period.sources import SourcePicker
from bb_mq.protocol.period.tallies import Tallies
from bb_mq.protocol.room import Room
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import replies, started
from tests.simulator.posters import RawCaller, item
from tests.simulator.world import World

NAMES = [number.to_bytes(32) for number in range(limits.MAX_PAGE_ROWS)]


@pytest.fixture
def context():
    world = World()
    return Context(world.manifest, 0, world.keys[0], world.timing, {})


def test_each_kind_of_room_is_added_up_by_itself():
    assert Room(1, 2, 3).plus(Room(10, 20, 30)) == Room(11, 22, 33)


def test_a_backed_batch_gives_back_just_the_row_that_it_took(context, monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.period.quota.MAX_UNBACKED_ROWS", 2)
    quota = Quota(context)
    for name in NAMES[:2]:
        quota.charge(3, name)
    quota.refund(NAMES[0])
    assert quota.has_room(3)
    quota.charge(3, NAMES[2])
    assert not quota.has_room(3)


def test_a_poster_leaves_quarantine_once_its_batches_have_t_endorsers(monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.accepting.quarantine.MAX_UNDER_ENDORSED_BATCHES", 2)
    quarantine, tallies = Quarantine(3), Tallies(3, 1)
    assert [quarantine.add(b"poster", name, tallies) for name in NAMES[:3]] == [True, True, False]
    for signer in range(3):
        tallies.add(m.Signed(signer, 0, b"", b""), NAMES[0], 1)
    assert [quarantine.add(b"poster", name, tallies) for name in NAMES[3:5]] == [True, False]


def test_only_the_latest_contests_are_remembered(monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.accepting.contests.MAX_CONTESTS", 2)
    contests = Contests()
    for key_hash in (1, 2, 3):
        contests.note(key_hash, b"entry", period=1)
    assert contests.among([1, 2, 3], period=1).keys() == {2, 3}


def test_and_of_each_only_the_lowest_rivals():
    contests, entries = Contests(), NAMES[: limits.MAX_CONTEST_RIVALS + 1]
    contests.note(0, b"first", period=1)
    for entry in reversed(entries):
        contests.note(0, entry, period=2)
    assert contests.among([0], period=2) == {0: entries[:-1]}


def test_evidence_has_no_endorsement_that_adds_nothing():
    tallies = Tallies(3, 1)
    for signer, mask in [(0, 0b111), (1, 0b111), (3, 0b001), (3, 0b011), (3, 0b111)]:
        tallies.add(m.Signed(signer, mask, b"", b""), NAMES[0], mask)
    evidence, _ = tallies.evidence({NAMES[0]: 0b001})
    assert [each.signer for each in evidence] == [0, 1, 3]


def test_a_source_is_asked_once_and_the_next_only_after_a_timeout(context):
    picker = SourcePicker(context, first=1)
    assert picker.is_free() and picker.choose() == 1 and not picker.is_free()
    context.now += context.timing.fetch_seconds
    assert picker.is_free() and picker.choose() == 2 and not picker.is_free()
    picker.answered()
    assert picker.is_free() and picker.choose() == 2


@pytest.mark.parametrize("work", ["looking up wanted items", "checking a batch's items"])
def test_work_is_charged_by_the_row(work):
    world = started(liars=[3])
    name = world.rogue.post([0], [item("file", f"k{n}") for n in range(len(NAMES))])
    world.run(0.25)
    peer = world.hosts[0].peer
    live, meter = peer._live[1], peer.context.meter
    meter.begin(3, Purpose.REQUESTS, peer.context.now)
    for _ in range(ceil(limits.MAX_WORK_BURST_SECONDS / ROW_SECONDS / len(NAMES)) + 1):
        if work == "looking up wanted items":
            live.door.evidence((), dict.fromkeys(NAMES, 1), limit_bytes=0)
        else:
            live.repair.on_want_batches(3, m.WantBatches(1, (name,)))
    assert not meter.has_room()


def test_a_batch_that_nobody_asked_for_is_charged_by_the_byte():
    peer, size_bytes = started(liars=[3]).hosts[0].peer, limits.MIB
    live, meter = peer._live[1], peer.context.meter
    live.period.batches.missing[NAMES[0]] = peer.context.now
    meter.begin(3, Purpose.ANSWERS, peer.context.now)
    unwanted = m.Batches(1, (m.RawBatch(NAMES[1], b"", b"", bytes(size_bytes)),))
    for _ in range(ceil(limits.MAX_WORK_BURST_SECONDS / BYTE_SECONDS / size_bytes)):
        live.repair.on_batches(unwanted)
    assert not meter.has_room()


def test_an_endorsement_past_its_quota_is_let_in_once_its_batch_arrives(monkeypatch):
    monkeypatch.setattr("bb_mq.protocol.period.quota.MAX_UNBACKED_ROWS", 1)
    world = started(liars=[3])
    booth = RawCaller(world, "booth")
    world.rogue.post([1], [item("vote", "stray")])  # which uses up peer 1's quota
    post, _ = booth.batch([item("vote", "k")], 1)
    for peer in (1, 0, 2):
        world.run(0.5)
        booth.send([peer], post)
    world.run(0.5)
    assert {peer for peer, _ in replies(booth, m.Shared)} == {0, 1, 2}
