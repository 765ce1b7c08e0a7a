"""Sorting a period's entries inside one buffer, with no Python object for each."""

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.int64]
_WORD_BYTES = 8
_STEP_ENTRIES = 16_384  # few enough that their temporary arrays stay in the CPU's cache


class PackedEntries:
    """The entries `buffer[start:end]`, in the order given. Only a slice makes objects of them."""

    def __init__(self, buffer: bytes, starts: Numbers, ends: Numbers) -> None:
        self._buffer, self._starts, self._ends = buffer, starts, ends

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, some: slice) -> list[bytes]:
        buffer, starts, ends = self._buffer, self._starts[some], self._ends[some]
        # The result is unused. This prefetches the entries into the CPU's cache, all at once.
        np.frombuffer(buffer, np.uint8).take([starts, ends - 1])
        return [buffer[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]


def distinct_order(buffer: bytes, starts: Numbers, ends: Numbers, order: Numbers) -> Numbers:
    """Sort `order`, indexes of item entries, by the entries' bytes. Returns it without repeats.

    This is a most-significant-digit radix sort. Entries that are equal so far form a tie. Each
    round sorts the tied entries by a 64-bit key: the number of their tie, followed by as many of
    their next bytes as fit. An entry ends with a hash, so two that are still tied near their end
    have the same length.
    """
    distinct = np.ones(len(order), np.bool_)
    tied = np.arange(len(order), dtype=np.uint32)  # places in `order`
    ties = np.zeros(len(order), np.uint32)
    depth = _common_bytes(buffer, starts) if len(order) else 0
    while len(tied):
        step = (64 - int(ties[-1]).bit_length()) // 8
        keys, is_whole = np.empty(len(tied), np.uint64), np.empty(len(tied), np.bool_)
        for at in range(0, len(tied), _STEP_ENTRIES):
            some = slice(at, at + _STEP_ENTRIES)
            members = order[tied[some]]
            found, is_whole[some] = _next_bytes(
                buffer, starts[members] + depth, ends[members], step
            )
            keys[some] = found | ties[some].astype(np.uint64) << 8 * step
        by_key = keys.argsort()
        keys, is_whole = keys[by_key], is_whole[by_key]
        follows = np.concatenate([[False], keys[1:] == keys[:-1]])
        del keys
        order[tied] = order[tied[by_key]]
        distinct[tied[follows & is_whole]] = False
        still = (follows | np.roll(follows, -1)) & ~is_whole
        tied, ties, depth = tied[still], np.cumsum(~follows[still], dtype=np.uint32), depth + step
    return order[distinct]


def _common_bytes(buffer: bytes, starts: Numbers) -> int:
    """How many of the first few bytes all entries share, as serial numbers tend to."""
    words = _words(buffer)[starts]
    return (64 - int(words.min() ^ words.max()).bit_length()) // 8


def _next_bytes(
    buffer: bytes, starts: Numbers, ends: Numbers, count: int
) -> tuple[NDArray[np.uint64], NDArray[np.bool_]]:
    """The first `count` bytes of each span as a number, and whether that is all of it."""
    overrun = np.maximum(starts + _WORD_BYTES - ends, 0).astype(np.uint8)
    numbers = _words(buffer)[starts - overrun].astype(np.uint64)
    numbers <<= 8 * overrun
    numbers >>= 8 * (_WORD_BYTES - count)
    return numbers, ends - starts <= count


def _words(buffer: bytes) -> NDArray[np.uint64]:
    """A view of `buffer` whose element i is the big-endian 64-bit word at byte i."""
    return np.ndarray(len(buffer) - _WORD_BYTES + 1, ">u8", buffer, strides=(1,))
