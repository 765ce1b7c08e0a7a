"""Programs are killed and frozen under load, and no receipt is lost."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bb_mq import Unknown
from bb_mq.board.writing.writer import staged
from tests.deployment.support import cli
from tests.fleet.support import (
    Load,
    check_boards,
    check_promises,
    close,
    connect,
    frozen,
    kill,
    post_all,
    stopped,
    votes,
    wait_for_status,
)
from tests.support import wait_until

JOBS = ("peer", "publisher", "store")


def programs(*numbers, jobs=JOBS):
    return [f"peer{number}-{job}" for number in numbers for job in jobs]


def test_closing_during_heavy_posting_fails_no_post(shared_fleet):
    with Load(shared_fleet, batch_items=500, pause_seconds=0.02) as load:
        periods = []
        for _ in range(3):
            periods.append(close(shared_fleet))
            load.wait_for_more()
    assert set(periods) < {receipt.period for receipt in load.receipts}
    check_promises(shared_fleet, load.receipts)


def test_a_worker_a_store_and_a_publisher_are_killed_in_turn(fleet):
    with Load(fleet) as load:
        for program in ("peer1-peer", "peer2-store", "peer3-publisher", "peer4-store"):
            kill(fleet, program)
            load.wait_for_more()
    check_promises(fleet, load.receipts)


def test_all_peers_are_killed_at_once(fleet):
    with Load(fleet) as load:
        kill(fleet, *programs(1, 2, 3, 4, jobs=("peer", "store")))
        load.wait_for_more()
    check_promises(fleet, load.receipts)


def test_everything_is_killed_in_the_middle_of_a_close(fleet):
    """Two publishers are held back, so the period is staged at two peers and published at none."""
    with Load(fleet) as load, ThreadPoolExecutor(1) as pool:
        with frozen(fleet, *programs(3, 4, jobs=["publisher"])):
            closing = pool.submit(close, fleet)
            wait_until(lambda: all(staged(peer.board) for peer in fleet.deployment.peers[:2]))
            load.wait_for_more()
            assert not closing.done()
            kill(fleet, *programs(1, 2, 3, 4))
        period = closing.result()
    check_boards(fleet, period, [receipt for receipt in load.receipts if receipt.period <= period])
    check_promises(fleet, load.receipts)


def test_all_stores_are_killed_as_a_period_is_sealed(fleet):
    period = wait_for_status(fleet, "peer1", bool).period
    with Load(fleet) as load, ThreadPoolExecutor(1) as pool:
        closing = pool.submit(close, fleet)
        wait_for_status(fleet, "peer1", lambda status: status.period > period)
        kill(fleet, *programs(1, 2, 3, 4, jobs=["store"]))
        assert closing.result() == period
    check_promises(fleet, load.receipts)


@pytest.mark.parametrize(
    ("fault", "victims"),
    [
        (stopped, programs(1, jobs=["peer"])),
        (frozen, programs(2)),
        (frozen, programs(3, jobs=["store"])),
    ],
    ids=["dead", "frozen", "frozen store"],
)
def test_posting_and_closing_go_on_without_one_peer(fleet, fault, victims):
    with Load(fleet) as load, fault(fleet, *victims):
        load.wait_for_more()
        period = close(fleet)
        load.wait_for_more()
    assert load.receipts[-1].period == period + 1
    check_promises(fleet, load.receipts)


def test_without_two_peers_posts_are_unknown_until_they_return(fleet):
    items = votes(200)
    with connect(fleet, timeout=1, batch_items=1) as hasty, connect(fleet) as patient:
        receipts = post_all(patient, votes(5))
        with stopped(fleet, "peer1-peer"), frozen(fleet, "peer4-peer"):
            started = time.monotonic()
            outcomes = list(hasty.post_many(items))
            assert time.monotonic() - started < 15  # the default timeout, or one each, is far more
            assert [type(outcome) for outcome in outcomes] == [Unknown] * len(items)
            assert "a receipt takes 3" in outcomes[0].reason
            assert (
                "nothing was ordered" in cli(fleet.folder, "close", "--timeout", 1, expect=3).stderr
            )
        receipts += post_all(patient, items)
    check_promises(fleet, receipts)
