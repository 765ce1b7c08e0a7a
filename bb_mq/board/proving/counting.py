"""Which votes count: under each key that is neither cancelled nor audited, the latest one.

The manifest that has the board's last period says of which kinds one item counts.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, repeat
from operator import itemgetter
from typing import NamedTuple

from bb_mq.board.proving.proof import Published
from bb_mq.board.proving.sorting import Sorter
from bb_mq.board.reading.export import Row, envelope_of
from bb_mq.board.reading.hosts import Progress, ignore
from bb_mq.board.reading.reader import Board
from bb_mq.errors import InputError
from bb_mq.formats.envelope import Envelope
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest

VOTE = "vote"
VOIDING_KINDS = frozenset({"cancel", "audit"})
# A vote's ranking joins its author's public key, its era (see `_ranking`) and its rank. The rank
# is its counter, its body's hash and its index in the log, so the highest rank is the latest vote.
_ERA, _RANK, _INDEX_BYTES = slice(-50, -48), slice(-48, None), 8


class Standing(NamedTuple):
    """A vote's counter, and whether it is the vote that counts under its key.

    One from before its kind had a roll has no counter.
    """

    counter: int | None
    counts: bool


def vote_kinds(board: Board) -> set[str]:
    """Those of which one item counts under a key. Raises `InputError` if the rules have none."""
    rules = board.checkpoint.signer.rules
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
    kinds = board.checkpoint.signer.rules.latest_counts
    votes = [item for item in items if item.kind in kinds]
    periods = {period.number: period for period in board.periods()} if votes else {}
    counters, rankings = {}, {kind: list[bytes]() for kind in kinds}
    for kind, period, digest, index in votes:
        owner, envelope = board.manifest.of_period(period), None
        if kind in owner.rules.rolls:
            envelope = envelope_of(Entry(key, kind, digest), board.body(periods[period], index))
        counters[index] = envelope.counter if envelope else None
        rankings[kind].append(_ranking(owner, envelope, digest, index))
    is_void = any(item.kind in VOIDING_KINDS for item in items)
    winners = {int.from_bytes(_winner(each)) for each in rankings.values() if each and not is_void}
    return {index: Standing(counter, index in winners) for index, counter in counters.items()}


def counted_rows(board: Board, progress: Progress = ignore) -> Iterator[Row]:
    """In log order. The board is read twice, so that no body need be kept."""
    kinds = vote_kinds(board)
    with tempfile.TemporaryFile() as one, tempfile.TemporaryFile() as two:
        ranked, winners = Sorter(one), Sorter(two)
        for records in _records(board, kinds):
            ranked.add(records)
        for _, of_key in groupby((record.split(b"\0", 2) for record in ranked), itemgetter(0)):
            by_kind = groupby(of_key, itemgetter(1))
            latest = {kind.decode(): _winner(each[2] for each in some) for kind, some in by_kind}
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


def _records(board: Board, kinds: set[str]) -> Iterator[list[bytes]]:
    """For each vote and each item that voids one: its key, its kind and its ranking."""
    for period in board.periods():
        at, owner = period.first, board.manifest.of_period(period.number)
        signed = board.checkpoint.signer.rules.latest_counts.intersection(owner.rules.rolls)
        for entries, bodies in board.contents(period):
            records = []
            for entry, body in zip(entries, bodies if signed else repeat(b""), strict=False):
                parsed = Entry.parse(entry)
                if parsed.kind in kinds or parsed.kind in VOIDING_KINDS:
                    envelope = envelope_of(parsed, body) if parsed.kind in signed else None
                    records.append(entry[:-32] + _ranking(owner, envelope, entry[-32:], at))
                at += 1
            yield records


def _ranking(owner: Manifest, envelope: Envelope | None, body_sha256: bytes, index: int) -> bytes:
    """The era is the place of its period's manifest in the chain, or 0 for an unsigned item."""
    author, counter = (envelope.public_key, envelope.counter) if envelope else (b"", 0)
    era = len(owner.chain) if envelope else 0
    return author + era.to_bytes(2) + counter.to_bytes(8) + body_sha256 + index.to_bytes(8)


def _winner(rankings: Iterable[bytes]) -> bytes:
    """The index of the one that counts, of a key's items of one kind.

    A new roll may give the key to another author. So only the authors of the latest era take
    part, each with their items of every era.
    """
    best: dict[bytes, tuple[bytes, bytes]] = {}  # by author: their latest era, and highest rank
    for each in rankings:
        era, rank = best.get(author := each[: _ERA.start], (b"", b""))
        best[author] = max(era, each[_ERA]), max(rank, each[_RANK])
    return max(best.values())[1][-_INDEX_BYTES:]
