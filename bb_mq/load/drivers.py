"""The three shapes of load: a stream, a closed loop of single posts, and an open loop."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Protocol

from bb_mq.errors import NoReceipt
from bb_mq.formats.item import Item
from bb_mq.load.run import WARM_UP, Run

Post = Callable[[Item], Awaitable[object]]  # returns a receipt, or raises `NoReceipt`

MAX_IN_FLIGHT_ITEMS = 4096
MAX_IN_FLIGHT_BYTES = 256 << 20


class Streamer(Protocol):
    def post(self, item: Item, /) -> object: ...

    def post_many(self, items: Iterable[Item], /) -> Iterable[object]: ...


def stream(run: Run, client: Streamer) -> None:
    """Feed `post_many` as fast as it reads."""
    client.post(run.workload.item(WARM_UP))
    run.start()
    outcomes = client.post_many(map(run.workload.item, run.numbers()))
    for number, outcome in enumerate(outcomes, WARM_UP + 1):
        run.record(number, outcome)
    run.finish()


async def closed_loop(run: Run, callers: Sequence[Post]) -> None:
    """Each caller posts one item, waits for the answer, and posts the next."""

    async def keep_posting(post: Post) -> None:
        for number in run.numbers():
            await _timed_post(run, post, number, time.perf_counter())

    await warm_up(run, callers)
    await asyncio.gather(*map(keep_posting, callers))
    run.finish()


async def open_loop(run: Run, post: Post, items_per_second: float) -> None:
    """Post at random (Poisson) times, whether or not earlier posts have been answered.

    Latency counts from when a post fell due, so a stall is charged to every post that it delays.
    """
    rng = random.Random(0)
    room = asyncio.Semaphore(
        min(MAX_IN_FLIGHT_ITEMS, MAX_IN_FLIGHT_BYTES // run.workload.body_bytes)
    )

    async def send(number: int, due: float) -> None:
        try:
            await _timed_post(run, post, number, due)
        finally:
            room.release()

    await warm_up(run, [post])
    due = run.started
    async with asyncio.TaskGroup() as posts:
        while due < run.deadline:
            if (early := due - time.perf_counter()) > 0:
                # Timers count in milliseconds, and a shorter sleep would spin.
                await asyncio.sleep(max(early, 0.001))
                continue
            if room.locked() and time.perf_counter() > run.deadline:
                run.unsent = max(1, round((run.deadline - due) * items_per_second))
                break
            await room.acquire()
            posts.create_task(send(run.take(), due))
            due += rng.expovariate(items_per_second)
        if not run.unsent:
            await asyncio.sleep(max(0, run.deadline - time.perf_counter()))
    run.finish()


async def warm_up(run: Run, callers: Sequence[Post]) -> None:
    """Post the same item once through each client, and then start the clock."""
    item = run.workload.item(WARM_UP)
    await asyncio.gather(*(post(item) for post in set(callers)))
    run.start()


async def _timed_post(run: Run, post: Post, number: int, since: float) -> None:
    try:
        outcome = await post(run.workload.item(number))
    except NoReceipt as failure:
        outcome = failure
    run.latencies_seconds.append(time.perf_counter() - since)
    run.record(number, outcome)
