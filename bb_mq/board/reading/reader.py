"""A board as of one checkpoint: its periods, entries and bodies, each verified as it is read."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from hashlib import sha256
from itertools import islice
from typing import NamedTuple

from bb_mq.board import layout
from bb_mq.board.layout import BODIES_PER_FILE, WIDTH
from bb_mq.board.reading.hosts import Hosts, Warn, combine_errors, errors_about, ignore
from bb_mq.board.reading.sources import Missing, Source
from bb_mq.board.reading.successors import read_signed, read_successor
from bb_mq.board.reading.tree import Tree
from bb_mq.errors import Error, Fork, InputError, Invalid, Unavailable
from bb_mq.formats.chain import later_of
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.item import PeriodEnd
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_CHECKPOINT_WAIT_SECONDS, MAX_NOTE_BYTES, MAX_SOURCE_LAG_SECONDS


class NotPublished(Unavailable):
    """A source has no checkpoint yet."""


class Period(NamedTuple):
    """A published period. Its `items` entries start at index `first`; its own entry follows."""

    number: int
    first: int
    items: int
    head: Head
    final: bool

    @property
    def end(self) -> int:
        """The index of the period entry."""
        return self.first + self.items


class Offer(NamedTuple):
    """A source, and the valid checkpoint that it serves."""

    source: Source
    checkpoint: Checkpoint


class Board:
    """Not for use by two threads at once.

    `manifest` is the latest that is known to have taken over. Its `of_period` has each period's.
    """

    def __init__(self, manifest: Manifest, checkpoint: Checkpoint, hosts: Hosts) -> None:
        self.checkpoint = checkpoint
        self.hosts = hosts
        self.size = checkpoint.head.size
        if not self.size:
            raise Invalid("the checkpoint is of an empty log, which no period can end")
        self.tree = Tree(checkpoint.head, hosts)
        manifest = later_of(manifest, checkpoint.manifest)
        last = _period_end(self.size - 1, self.tree.entry)
        if last.handover and last.board_id == manifest.chain[-1].board_id:
            manifest = hosts.fetch(partial(read_successor, manifest))
        self.manifest = manifest.chain[-1]
        next(period_ends(self.manifest, self.size, self.tree.entry))  # checks the last period entry
        self.period, self.final = last.period, last.final

    @classmethod
    def open(cls, manifest: Manifest, source: Source) -> Board:
        return cls(manifest, read_checkpoint(manifest, source), Hosts([source]))

    @classmethod
    def newest(cls, manifest: Manifest, sources: Sequence[Source], warn: Warn = ignore) -> Board:
        """The board at the newest valid checkpoint of any source, read from whichever has it.

        Raises `Fork` unless that checkpoint extends those of all the others.
        """
        hosts = Hosts(sources, warn)
        offers = gather_offers(manifest, hosts, warn)
        board = cls(manifest, offers[0].checkpoint, hosts)
        board.reconcile(offers, warn)
        return board

    def reconcile(self, offers: Sequence[Offer], warn: Warn = ignore) -> None:
        """Raise `Fork` if an offer is no part of this board's history. Warn of stale ones."""
        for source, checkpoint in offers:
            self.check_extends(checkpoint, f"the checkpoint of {source.name}")
            if checkpoint.head.size < self.size:
                period = PeriodEnd.parse(self.tree.entry(checkpoint.head.size - 1)).period
                warn(Unavailable(f"{source.name} is stale: at period {period} of {self.period}"))
        if self.is_superseded:
            last = self.manifest.first_period - 1
            warn(Unavailable(f"every host is stale: the board was handed over after period {last}"))

    @property
    def is_superseded(self) -> bool:
        """Whether the manifest itself proves that a later period has been published."""
        return self.manifest.first_period > self.period + 1

    def check_not_superseded(self) -> None:
        """For a reader who wants all that is published. Copying, and old receipts, need less.

        Nothing ties a log that ends before a handover to that handover. So retired keys may even
        have made it up.
        """
        if self.is_superseded:
            raise Unavailable(
                f"the hosts end at period {self.period}, but a handover proves that period "
                f"{self.manifest.first_period - 1} is published: ask another host"
            )

    def check_published(self, period: int) -> None:
        """Raises `Unavailable` if that period may still come, and `InputError` if it never will."""
        if period > self.period:
            at = f"the board is at period {self.period}"
            if self.final:
                raise InputError(f"there is no period {period}: {at}, which ended the election")
            raise Unavailable(f"period {period} is not published yet: {at}")

    def check_extends(self, older: Checkpoint, what: str) -> None:
        """Raise `Fork` unless `older` is part of this board's history."""
        if not self.tree.holds(older.head):
            raise self.fork(older, what)

    def fork(self, other: Checkpoint, what: str) -> Fork:
        return Fork(
            f"the board has forked: {what} is validly signed, but is no part of the history "
            f"at {self.hosts.sources[0].name}. Keep both checkpoints as evidence:\n\n"
            f"{other.signed_part().decode()}\n{self.checkpoint.signed_part().decode()}"
        )

    def periods(self, after: int = 0) -> list[Period]:
        """The periods after that one, oldest first."""
        found = []
        for index, end in period_ends(self.manifest, self.size, self.tree.entry):
            if end.period <= after:
                break
            head = Head(index + 1, self.tree.node(0, index + 1))
            takeover = self.manifest.of_period(end.period + 1).takeover
            if end.handover and takeover and takeover.head != head:
                raise Invalid(f"the log up to period {end.period} is not what was handed over")
            found.append(Period(end.period, end.first, index - end.first, head, end.final))
        return found[::-1]

    def checkpoint_of(self, period: Period) -> Checkpoint:
        def attempt(source: Source) -> Checkpoint:
            path = layout.checkpoint_path(period.number)
            with errors_about(source, path):
                found = Checkpoint.verify(self.manifest, source.read(path, MAX_NOTE_BYTES))
                if found.head != period.head:
                    raise Invalid(f"is not the checkpoint of this log's period {period.number}")
            return found

        return self.hosts.fetch(attempt)

    def bundles(self, start_index: int = 0) -> Iterator[list[bytes]]:
        """The entries from `start_index` on, period entries included, up to 256 at a time."""
        while start_index < self.size:
            entries = self.tree.bundle(start_index // WIDTH)[start_index % WIDTH :]
            start_index += len(entries)
            yield entries

    def entries(self, start: int, stop: int) -> list[bytes]:
        found: list[bytes] = []
        while (at := start + len(found)) < stop:
            found += self.tree.bundle(at // WIDTH)[at % WIDTH : at % WIDTH + stop - at]
        return found

    def contents(self, period: Period) -> Iterator[tuple[list[bytes], Iterator[bytes]]]:
        """A period's item entries with their bodies, one body file at a time."""
        for number, start in enumerate(range(period.first, period.end, BODIES_PER_FILE)):
            entries = self.entries(start, min(start + BODIES_PER_FILE, period.end))
            path = layout.bodies_path(period.number, number)
            yield entries, self.hosts.stream(partial(read_bodies, path, start, entries))

    def body(self, period: Period, index: int) -> bytes:
        """That of one of the period's items."""
        number, place = divmod(index - period.first, BODIES_PER_FILE)
        count = min(period.items - number * BODIES_PER_FILE, BODIES_PER_FILE)
        path, entry = layout.bodies_path(period.number, number), self.tree.entry(index)

        def attempt(source: Source) -> bytes:
            with errors_about(source, path):
                body = next(islice(layout.parse_bodies(source.stream(path), count), place, None))
                if not entry.endswith(sha256(body).digest()):
                    raise Invalid(f"the body of entry {index} does not match its hash")
            return body

        return self.hosts.fetch(attempt, is_long=True)

    def search(self, period: Period, target: bytes, guess: float = 0.5) -> int:
        """The index of the period's first item entry that is not below `target`, or else its end.

        Each entry that is looked at may cost a download. So this first tries the period's two ends,
        which `periods` has fetched already. It then searches outwards in doubling steps from
        `guess`, a fraction of the way through the period.
        """
        entry, low, high = self.tree.entry, period.first, period.end
        if low == high or entry(low) >= target:
            return low
        if entry(high - 1) < target:
            return high
        probe, stride = min(low + int(period.items * guess), high - 1), 1
        while low <= probe < high:
            start = probe - probe % WIDTH
            first, last = max(low, start), min(high, start + WIDTH) - 1
            if entry(last) < target:
                low, probe = last + 1, last + stride
            elif entry(first) >= target:
                high, probe = first, first - stride
            else:
                low, high = first, last
                break
            stride = max(2 * stride, 2 * WIDTH)
        return bisect_left(range(high), target, low, high, key=entry)


def period_ends(
    manifest: Manifest, size: int, entry_at: Callable[[int], bytes]
) -> Iterator[tuple[int, PeriodEnd]]:
    """Each period entry with its index, along the chain from the log's end back to its start."""
    index, expected = size - 1, None
    while index >= 0:
        end = _period_end(index, entry_at)
        owner, next_owner = manifest.of_period(end.period), manifest.of_period(end.period + 1)
        if end.board_id != owner.board_id or owner is not manifest.of_size(index + 1):
            raise Invalid(f"entry {index} ends a period of another board")
        if next_owner is owner and end.handover:
            raise Invalid(
                f"entry {index} hands the board over, and no successor takes it from there"
            )
        takeover = None if next_owner is owner else next_owner.takeover
        if takeover and (takeover.end, takeover.head.size) != (end, index + 1):
            raise Invalid(f"entry {index} is not the handover that the next manifest shows")
        if expected is not None and end.final:
            raise Invalid(f"entry {index} is final, yet the log goes on")
        if end.final and owner is not manifest.chain[-1]:
            raise Invalid(f"entry {index} is final, yet its peers handed the board over later")
        in_place = 1 <= end.period <= end.first + 1 and (end.period == 1) == (end.first == 0)
        if not in_place or end.first > index or expected not in (None, end.period):
            raise Invalid(f"entry {index} breaks the chain of periods")
        yield index, end
        index, expected = end.first - 1, end.period - 1


def _period_end(index: int, entry_at: Callable[[int], bytes]) -> PeriodEnd:
    entry = entry_at(index)
    try:
        return PeriodEnd.parse(entry)
    except Invalid:
        raise Invalid(f"entry {index} should end a period, and does not") from None


def read_checkpoint(manifest: Manifest, source: Source) -> Checkpoint:
    try:
        with errors_about(source, layout.CHECKPOINT):
            note = source.read(layout.CHECKPOINT, MAX_NOTE_BYTES)
    except Missing:
        raise NotPublished(f"{source.name} has no checkpoint: nothing is published yet") from None
    return read_signed(manifest, source, layout.CHECKPOINT, note)


def gather_offers(
    manifest: Manifest, hosts: Hosts, warn: Warn, wanted_size: int = 0
) -> list[Offer]:
    """The hosts' valid checkpoints, newest first. Raises if there is none.

    Any host may be the only one with the newest, so each is waited for. A peer that catches up
    knows the `wanted_size`, so it starts with a short wait, and doubles that only while no host
    offers so much. Afterwards `hosts` holds those that made an offer, and then any that were late.
    """
    sources = hosts.sources
    seconds = MAX_SOURCE_LAG_SECONDS if wanted_size else MAX_CHECKPOINT_WAIT_SECONDS
    while True:
        results, late = hosts.survey(partial(read_checkpoint, manifest), seconds)
        _apply_handovers(manifest, results)
        offers = [Offer(s, each) for s, each in results.items() if isinstance(each, Checkpoint)]
        is_enough = any(offer.checkpoint.head.size >= wanted_size for offer in offers)
        if is_enough or not late or seconds == MAX_CHECKPOINT_WAIT_SECONDS:
            break
        seconds = min(2 * seconds, MAX_CHECKPOINT_WAIT_SECONDS)
    failures = [each for each in results.values() if isinstance(each, Error)]
    if not offers:
        if all(isinstance(error, NotPublished) for error in failures):
            names = ", ".join(source.name for source in sources)
            raise NotPublished(
                f"there is no checkpoint at {names}: nothing is published yet, or it is no board"
            )
        raise combine_errors([error for error in failures if not isinstance(error, NotPublished)])
    for source, result in results.items():
        if isinstance(result, Error) and not (wanted_size and source in late):
            warn(result)
    offers.sort(key=lambda offer: -offer.checkpoint.head.size)
    hosts.sources = [offer.source for offer in offers] + late
    return offers


def _apply_handovers(manifest: Manifest, results: dict[Source, Checkpoint | Error]) -> None:
    """Check each host's checkpoint against what any other has shown of handovers.

    So retired keys cannot outbid their successors with a longer log.
    """
    checkpoints = {source: c for source, c in results.items() if isinstance(c, Checkpoint)}
    latest = reduce(later_of, (each.manifest for each in checkpoints.values()), manifest)
    for source, checkpoint in checkpoints.items() if latest is not manifest else ():
        try:
            with errors_about(source, layout.CHECKPOINT):
                results[source] = Checkpoint.verify(latest, checkpoint.note)
        except Invalid as error:
            results[source] = error


def read_bodies(path: str, start: int, entries: list[bytes], source: Source) -> Iterator[bytes]:
    with errors_about(source, path):
        for at, body in enumerate(layout.parse_bodies(source.stream(path), len(entries))):
            if not entries[at].endswith(sha256(body).digest()):
                raise Invalid(f"the body of entry {start + at} does not match its hash")
            yield body
