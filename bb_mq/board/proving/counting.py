"""Which votes count: under each key that is neither cancelled nor audited, the latest one."""

import tempfile
from collections.abc import Iterator, Sequence
from itertools import groupby, repeat
from typing import NamedTuple

from bb_mq.board.proving.proof import Published
from bb_mq.board.proving.sorting import Sorter
from bb_mq.board.reading.export import Row, envelope_of
from bb_mq.board.reading.hosts import Progress, ignore
from bb_mq.board.reading.reader import Board
from bb_mq.errors import InputError
from bb_mq.formats.item import Entry
from bb_mq.formats.rules import Rules

VOTE = "vote"
VOIDING_KINDS = frozenset({"cancel", "audit"})


class Standing(NamedTuple):
    """Of a vote that may be cast again."""

    counter: int
    counts: bool


def vote_kinds(rules: Rules) -> set[str]:
    """Those of which one item counts under a key. Raises `InputError` if the rules have none."""
    kinds = set(rules.latest_counts)
    if VOTE in rules.kinds.get(VOTE, ()):
        kinds.add(VOTE)
    if not kinds:
        raise InputError(
            'this board\'s rules do not say which vote counts: no kind has counts = "latest", '
            "and it has no kind vote that clashes with itself"
        )
    return kinds


def standings(board: Board, key: str, items: Sequence[Published]) -> dict[int, Standing]:
    """By position, for those of a key's items whose kinds have `counts`."""
    rules = board.manifest.rules
    votes = [item for item in items if item.kind in rules.latest_counts]
    periods = {period.number: period for period in board.periods()} if votes else {}
    ranks = {}
    for vote in votes:
        body = board.body(periods[vote.period], vote.position)
        envelope = envelope_of(Entry(key, vote.kind, vote.body_sha256), body)
        ranks[vote] = envelope.counter, vote.body_sha256
    is_void = any(item.kind in VOIDING_KINDS for item in items)
    latest = {vote.kind: vote for vote in sorted(ranks, key=ranks.__getitem__)}
    return {v.position: Standing(ranks[v][0], not is_void and latest[v.kind] is v) for v in ranks}


def counted_rows(board: Board, progress: Progress = ignore) -> Iterator[Row]:
    """In log order. The board is read twice, so that no body need be kept."""
    kinds = vote_kinds(board.manifest.rules)
    with tempfile.TemporaryFile() as one, tempfile.TemporaryFile() as two:
        ranked, winners = Sorter(one), Sorter(two)
        for records in _ranks(board, kinds):
            ranked.add(records)
        for _, group in groupby(ranked, lambda record: record.partition(b"\0")[0]):
            latest = {record.split(b"\0", 2)[1].decode(): record[-8:] for record in group}
            if VOIDING_KINDS.isdisjoint(latest):
                winners.add(list(latest.values()))
        wanted = map(int.from_bytes, winners)
        index = next(wanted, None)
        for period in board.periods():
            at = period.first
            for entries, bodies in board.contents(period):
                for entry, body in zip(entries, bodies, strict=True):
                    if at == index:
                        yield Entry.parse(entry), period.number, body
                        index = next(wanted, None)
                    at += 1
                progress(at, board.size)


def _ranks(board: Board, kinds: set[str]) -> Iterator[list[bytes]]:
    """Records that sort by key, kind, counter and hash, and that end in the entry's index."""
    with_counter = board.manifest.rules.latest_counts
    for period in board.periods():
        at = period.first
        for entries, bodies in board.contents(period):
            records = []
            for entry, body in zip(entries, bodies if with_counter else repeat(b""), strict=False):
                parsed = Entry.parse(entry)
                if parsed.kind in kinds or parsed.kind in VOIDING_KINDS:
                    counter = (
                        envelope_of(parsed, body).counter if parsed.kind in with_counter else 0
                    )
                    records.append(entry[:-32] + counter.to_bytes(8) + entry[-32:] + at.to_bytes(8))
                at += 1
            yield records
