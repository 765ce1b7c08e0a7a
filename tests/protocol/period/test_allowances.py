"""The small ledgers behind the bounds: what is charged, and what is given back."""

from math import ceil

import pytest

from bb_mq import limits
from bb_mq.protocol.accepting.contests import Contests
from bb_mq.protocol.accepting.quarantine import Quarantine
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import ROW_SECONDS, Purpose
from bb_mq.protocol.period.quota import Quota
from bb_mq.protocol.period.sources import SourcePicker
from bb_mq.protocol.period.tallies import Tallies
from bb_mq.protocol.room import Room
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import started
from tests.simulator.posters import item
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
