"""A closed loop in which each caller sends several items at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from itertools import islice

from bb_mq.formats.item import Item
from bb_mq.load.run import Run

PostChunk = Callable[[list[Item]], Awaitable[Sequence[object]]]  # an outcome for each item


async def post_in_chunks(run: Run, callers: Sequence[PostChunk], chunk_items: int) -> None:
    """Drive a run that has been started."""

    async def keep_posting(post: PostChunk) -> None:
        while numbers := list(islice(run.numbers(), chunk_items)):
            outcomes = await post([run.workload.item(number) for number in numbers])
            for number, outcome in zip(numbers, outcomes, strict=True):
                run.record(number, outcome)

    await asyncio.gather(*map(keep_posting, callers))
    run.finish()
