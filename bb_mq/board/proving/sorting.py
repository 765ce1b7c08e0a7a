"""Sorting more byte strings than fit in memory."""

import heapq
import marshal
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from bb_mq.limits import KIB, MIB

RUN_BYTES = 48 * MIB
BLOCK_BYTES = 64 * KIB  # of each run, held while they are merged
_OBJECT_BYTES = 48  # what Python adds to each string in a list


class Sorter:
    """Spills sorted runs to `scratch`, an empty file of our own, and merges them when read."""

    def __init__(self, scratch: BinaryIO) -> None:
        self._scratch = scratch
        self._held: list[bytes] = []
        self._held_bytes = 0
        self._runs: list[tuple[int, int]] = []  # where each starts and stops

    def add(self, records: list[bytes]) -> None:
        self._held += records
        self._held_bytes += sum(map(len, records)) + _OBJECT_BYTES * len(records)
        if self._held_bytes >= RUN_BYTES:
            self._spill()

    def __iter__(self) -> Iterator[bytes]:
        self._held.sort()
        runs = (chain.from_iterable(self._blocks(*run)) for run in self._runs)
        return iter(heapq.merge(self._held, *runs))

    def _spill(self) -> None:
        self._held.sort()
        start, step = self._scratch.tell(), 1 + len(self._held) * BLOCK_BYTES // self._held_bytes
        for at in range(0, len(self._held), step):
            block = marshal.dumps(self._held[at : at + step])
            self._scratch.write(len(block).to_bytes(4) + block)
        self._runs.append((start, self._scratch.tell()))
        self._held, self._held_bytes = [], 0

    def _blocks(self, at: int, stop: int) -> Iterator[list[bytes]]:
        while at < stop:
            self._scratch.seek(at)
            block = self._scratch.read(int.from_bytes(self._scratch.read(4)))
            at = self._scratch.tell()
            yield marshal.loads(block)
