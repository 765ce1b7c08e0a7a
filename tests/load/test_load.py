"""The load generator, against stand-ins whose behaviour is known."""

import asyncio
import time

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.rules import DEFAULT_RULES
from bb_mq.load import drivers
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload


def test_items_are_distinct_unordered_and_repeatable():
    items = list(map(Workload(1, body_bytes=256).item, range(1000)))
    keys = [item.key for item in items]
    assert len(set(keys)) == len({item.body for item in items}) == 1000
    assert 400 < sum(map(str.__lt__, keys, keys[1:], strict=False)) < 600
    assert {len(item.body) for item in items} == {256}
    assert not any(DEFAULT_RULES.fault(item.key, item.kind) for item in items)
    assert Workload(1, body_bytes=256).item(7) == items[7]
    assert Workload(2).item(7).key not in keys


def test_exactly_the_clashing_items_repeat_an_earlier_key():
    for every in (2, 100):
        workload, seen = Workload(1, clash_every=every), set()
        for number in range(2000):
            key = workload.item(number).key
            assert (key in seen) == workload.clashes(number)
            seen.add(key)
        assert len(seen) == 2000 - 2000 // every


def test_a_closed_loop_keeps_its_callers_busy_and_counts_only_receipts():
    run = Run(Workload(1), items=100)
    failures = {run.workload.item(5).key: Refused("no"), run.workload.item(9).key: Unknown("?")}
    in_flight, most = 0, 0

    async def post(item):
        nonlocal in_flight, most
        most = max(most, in_flight := in_flight + 1)
        await asyncio.sleep(0)
        in_flight -= 1
        if item.key in failures:
            raise failures[item.key]

    asyncio.run(drivers.closed_loop(run, [post] * 8))
    figures = run.figures()
    assert most == 8
    assert (figures["receipted"], figures["refused"], figures["unknown"]) == (98, 1, 1)
    assert run.first_failure.reason == "no"


def test_an_open_loop_charges_a_stall_to_every_post_that_it_delays():
    run = Run(Workload(1), seconds=0.3)
    stalling = run.workload.item(1)

    async def post(item):
        if item == stalling:
            time.sleep(0.3)

    asyncio.run(drivers.open_loop(run, post, 1000))
    figures = run.figures()
    assert 250 < figures["receipted"] < 350
    assert figures["p50_ms"] > 100  # though all but one of the calls returned at once


def test_an_open_loop_past_saturation_is_bounded_and_says_so(monkeypatch):
    monkeypatch.setattr(drivers, "MAX_IN_FLIGHT_ITEMS", 4)
    run = Run(Workload(1), seconds=0.1)
    asyncio.run(drivers.open_loop(run, lambda item: asyncio.sleep(0.05), 5000))
    figures = run.figures()
    assert figures["receipted"] <= 20
    assert figures["unsent"] > 400


def test_a_percentile_needs_a_sample_beyond_it():
    run = Run(Workload(1))
    run.start()
    run.finish()
    run.latencies_seconds.extend(n / 1000 for n in range(999, 0, -1))
    assert "p999_ms" not in run.figures()
    run.latencies_seconds.append(1)
    figures = run.figures()
    assert [round(figures[name]) for name in ("p50_ms", "p99_ms", "p999_ms")] == [500, 990, 999]
