"""The audit: every file of one host's board, and every promise that a board alone can show.

Other readers take a file from whichever host has it. An audit passes over nothing.
"""

import operator
import tempfile
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bb_mq.board import layout
from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.layout import WIDTH
from bb_mq.board.proving.admission import AdmissionCheck
from bb_mq.board.proving.sorting import Sorter
from bb_mq.board.reading.files import BoardFiles
from bb_mq.board.reading.handovers import Handover, handovers_of
from bb_mq.board.reading.hosts import Hosts, Progress, Warn, errors_about, ignore
from bb_mq.board.reading.reader import Board, NotPublished, Period, gather_offers, read_checkpoint
from bb_mq.board.reading.sources import Missing, Source
from bb_mq.board.reading.successors import read_manifest, read_signed, successor_files
from bb_mq.board.reading.times import Dates, dates_of, read_times
from bb_mq.errors import Invalid, Unavailable
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.rules import TOO_COSTLY
from bb_mq.limits import MAX_AUDIT_PATTERN_STEPS, MAX_NOTE_BYTES

_INDEX_BYTES = 8
_KIND_END = -33  # in an item entry: the NUL before the body's hash


class Findings(NamedTuple):
    """What a sound board holds. `source` names the host that was audited."""

    source: str
    checkpoint: Checkpoint
    periods: list[Period]
    kinds: Counter[str]
    dates: Dates
    published_by: dict[int, int]  # by period, for those whose times the host has
    handovers: tuple[Handover, ...]


def audit(
    manifest: Manifest,
    sources: Sequence[Source],
    *,
    since: Checkpoint | None = None,
    fingerprints: Iterable[str] = (),
    validate: bool = True,
    warn: Warn = ignore,
    progress: Progress = ignore,
) -> Findings:
    """Audit the first source with the newest valid checkpoint, or raise at the first fault.

    The log must extend the other sources' checkpoints and `since`, and have those `fingerprints`.
    Without `validate`, the validators are not run.
    """
    try:
        offers = gather_offers(manifest, hosts := Hosts(sources), warn)
    except NotPublished as error:
        if since:
            raise Invalid(f"the board has been shortened to nothing: {error}") from None
        for source in sources:
            _check_not_held_back(manifest, source, 0, 0, warn)
        raise
    source, checkpoint = offers[0]
    board = Board(manifest, checkpoint, Hosts([source]))
    manifest = board.manifest
    at_any_host = board if len(sources) == 1 else Board(manifest, checkpoint, hosts)
    dates, handovers = dates_of(at_any_host), handovers_of(manifest, at_any_host)
    board.reconcile(offers, warn)
    if since:
        _check_since(board, since)
    _check_not_held_back(manifest, source, board.period, board.size, warn)
    _check_manifest(manifest, source)
    for path in successor_files(manifest):
        BoardFiles(board).check_successor(path, source)
    periods = board.periods()
    if absent := set(fingerprints) - {fingerprint(manifest, period.head) for period in periods}:
        raise Invalid(
            f"no period up to {board.period} at {source.name} has the fingerprint {min(absent)}: "
            "it is mistyped, or this host's board is stale, shortened or forked"
        )
    with (
        tempfile.TemporaryDirectory(prefix="bb-mq-audit-") as folder,
        tempfile.TemporaryFile(dir=folder) as scratch,
    ):
        admission = [
            AdmissionCheck(each, source, Path(folder), validate) for each in checkpoint.signer.chain
        ]
        auditor = _Auditor(board, source, Sorter(scratch), admission, warn, progress)
        for period in periods:
            auditor.check_period(period)
        kinds = auditor.check_across_periods()
    board.check_not_superseded()  # last, since a proven fault is the graver finding
    published_by = dict(_check_times(manifest, source, periods, warn))
    return Findings(source.name, checkpoint, periods, kinds, dates, published_by, handovers)


def _check_times(
    manifest: Manifest, source: Source, periods: list[Period], warn: Warn
) -> Iterator[tuple[int, int]]:
    """No promise rests on times, so bad ones are only warned of."""
    for period in periods:
        try:
            times = read_times(manifest, source, layout.times_path(period.number), period.head)
        except Missing:
            continue
        except Invalid as error:
            warn(Invalid(f"{error}; these times are ignored"))
        except Unavailable as error:
            warn(Unavailable(f"{error}; times are not checked from here on"))
            return
        else:
            yield period.number, times.published_by


def _check_since(board: Board, since: Checkpoint) -> None:
    if since.head.size > board.size:
        raise Invalid(
            f"the board at {board.hosts.sources[0].name} is stale or has been shortened: it has "
            f"{board.size} entries, and the saved checkpoint has {since.head.size}"
        )
    board.check_extends(since, "the saved checkpoint")


def _check_not_held_back(
    manifest: Manifest, source: Source, period: int, size: int, warn: Warn
) -> None:
    """Detect a host that serves an old `checkpoint` although it holds later periods.

    A writer replaces `checkpoint` right after it adds `checkpoints/N`, so an honest host's is at
    most one period behind.
    """

    def has(later: int) -> bool:
        try:
            note = source.read(path := layout.checkpoint_path(later), MAX_NOTE_BYTES)
            return read_signed(manifest, source, path, note).head.size > size
        except Missing, Invalid, Unavailable:
            return False

    if not has(period + 1):
        return
    far_behind = has(period + 2)
    try:
        if read_checkpoint(manifest, source).head.size > size:
            return  # it has been replaced since we began
    except NotPublished:
        pass
    if far_behind:
        raise Invalid(
            f"{source.name}/{layout.CHECKPOINT}: is missing or held back, since the host also has "
            f"{layout.checkpoint_path(period + 2)}"
        )
    warn(Unavailable(f"{source.name} is publishing period {period + 1}, or holding it back"))


def _check_manifest(manifest: Manifest, source: Source) -> None:
    """The host's copy is trusted for nothing, but it must not mislead the next visitor."""
    with errors_about(source, layout.MANIFEST):
        if read_manifest(source, layout.MANIFEST).board_id != manifest.election_id:
            which = "the election's first manifest" if manifest.succeeds else "the manifest"
            raise Invalid(f"is not {which} that you trust")


class _Auditor:
    """`Board` verifies each bundle, body and upper tile that it reads. This checks the rest."""

    def __init__(
        self,
        board: Board,
        source: Source,
        items: Sorter,
        admission: Sequence[AdmissionCheck],
        warn: Warn,
        progress: Progress,
    ) -> None:
        """`admission` has a check for each manifest that has a period, in the chain's order."""
        self._board = board
        self._source = source
        self._items = items  # every item entry, followed by its index
        self._warn, self._progress = warn, progress
        self._admission = admission
        self._tiles_checked = 0
        self._ends: list[int] = []  # the index of each period's own entry

    def check_period(self, period: Period) -> None:
        self._board.checkpoint_of(period)
        self._ends.append(period.end)
        index, previous = period.first, b""
        owner = self._board.manifest.of_period(period.number)
        for entries, bodies in self._board.contents(period):
            self._check_entries(entries, index, previous)
            self._check_bodies(owner, entries, index, bodies)
            self._items.add([e + i.to_bytes(_INDEX_BYTES) for i, e in enumerate(entries, index)])
            index, previous = index + len(entries), entries[-1]
            self._check_full_tiles(index)
            self._progress(index, self._board.size)
        self._check_full_tiles(period.head.size)
        self._check_partial_files(period.head.size)

    def check_across_periods(self) -> Counter[str]:
        """Look for repeats, clashes and breaches of `after`, and count the items of each kind.

        In sorted order a key's items are adjacent. Whether two clash depends only on their kinds,
        so it is enough to remember one item of each kind under the current key.
        """
        rules, chain = self._board.manifest.rules, self._board.checkpoint.signer.chain
        has_order = any(each.rules.prerequisites for each in chain)
        last_indexes = [each.takeover.head.size - 1 for each in chain if each.takeover]
        clashes = {
            kind.encode(): [other.encode() for other in sorted(others)]
            for kind, others in rules.kinds.items()
        }
        counts = dict.fromkeys(clashes, 0)
        last_key, previous = b"", b""
        seen: dict[bytes, bytes] = {}  # by kind, the earliest in the log
        earliest: dict[tuple[str, int], int] = {}  # by kind and manifest: the earliest's index
        for record in self._items:
            key, kind, _ = record.split(b"\0", 2)
            if key != last_key:
                if earliest:
                    self._check_order(earliest)
                    earliest = {}
                last_key, seen = key, {}
            elif record[:-_INDEX_BYTES] == previous[:-_INDEX_BYTES]:
                raise self._conflict(previous, record, "repeats")
            else:
                for other in clashes[kind]:
                    if other in seen:
                        raise self._conflict(seen[other], record, "clashes with")
            if kind not in seen or record[-_INDEX_BYTES:] < seen[kind][-_INDEX_BYTES:]:
                seen[kind] = record
            if has_order:
                index = int.from_bytes(record[-_INDEX_BYTES:])
                place = kind.decode(), bisect_left(last_indexes, index)
                earliest[place] = min(index, earliest.get(place, index))
            previous = record
            counts[kind] += 1
        self._check_order(earliest)
        return Counter({kind.decode(): count for kind, count in counts.items() if count})

    def _check_order(self, earliest: dict[tuple[str, int], int]) -> None:
        """Check `after` for one key. Each manifest's rule may rest on any manifest's items."""
        for (kind, place), index in earliest.items():
            if first := self._board.manifest.chain[place].rules.prerequisites.get(kind):
                period_end = self._ends[bisect_left(self._ends, index)]
                if not any(k == first and at < period_end for (k, _), at in earliest.items()):
                    what = f"no {first} under its key is in its period or an earlier one"
                    raise self._fault(index, f"breaks the rule `after` for {kind}: {what}")

    def _check_bodies(
        self, owner: Manifest, entries: list[bytes], first: int, bodies: Iterator[bytes]
    ) -> None:
        if not owner.rules.admit:
            deque(bodies, maxlen=0)  # reading them checks their hashes
            return
        admission = self._admission[owner.handovers]
        for index, (body, entry) in enumerate(zip(bodies, entries, strict=True), first):
            if fault := admission.fault(entry, body):
                raise self._fault(index, fault)

    def _check_entries(self, entries: list[bytes], first: int, previous: bytes) -> None:
        rules = self._board.manifest.rules
        labels = b"\n".join([entry[:_KIND_END] for entry in entries])
        if (
            rules.all_plain(labels)
            and labels.count(b"\n") == len(entries) - 1
            and not any(map(operator.itemgetter(_KIND_END), entries))
            and all(map(operator.lt, [previous, *entries], entries, strict=False))
        ):
            return
        for index, entry in enumerate(entries, first):
            try:
                key, kind, _ = Entry.parse(entry)
            except Invalid:
                raise self._fault(index, "is not an item entry") from None
            fault = rules.fault(key, kind, steps=MAX_AUDIT_PATTERN_STEPS)
            if fault == TOO_COSTLY:  # Peers of the first release had no such bound.
                self._warn(self._fault(index, f"is not fully checked: {fault}"))
            elif fault:
                raise self._fault(index, f"breaks the rules: {fault}")
            if entry <= previous:
                what = f"repeats entry {index - 1}" if entry == previous else "is out of order"
                raise self._fault(index, what)
            previous = entry

    def _check_full_tiles(self, size: int) -> None:
        for number in range(self._tiles_checked, size // WIDTH):
            self._check_tile(0, number, WIDTH)
        self._tiles_checked = size // WIDTH

    def _check_partial_files(self, size: int) -> None:
        """Check the partial tiles and bundle that a reader of the checkpoint of this size needs."""
        number, width = divmod(size, WIDTH)
        if width:
            path, entries = layout.bundle_path(number, width), self._board.tree.bundle(number)
            self._compare(path, layout.parse_bundle, entries[:width], "entry", number * WIDTH)
        for level, (number, width) in enumerate(layout.edge(size)):
            if width:
                self._check_tile(level, number, width)

    def _check_tile(self, level: int, number: int, width: int) -> None:
        path, hashes = layout.tile_path(level, number, width), self._board.tree.tile(level, number)
        what = "hash" if level else "the hash of entry"
        self._compare(path, layout.parse_tile, hashes[:width], what, number * WIDTH)

    def _compare(
        self,
        path: str,
        parse: Callable[[bytes, int], list[bytes]],
        expected: list[bytes],
        what: str,
        first: int,
    ) -> None:
        with errors_about(self._source, path):
            found = parse(self._source.read(path, layout.MAX_BUNDLE_BYTES), len(expected))
            if found != expected:
                at = list(map(operator.eq, found, expected, strict=False)).index(False)
                raise Invalid(f"{what} {first + at} does not match the checkpoint")

    def _conflict(self, record: bytes, other: bytes, verb: str) -> Invalid:
        early, late = sorted(int.from_bytes(each[-_INDEX_BYTES:]) for each in (record, other))
        first, second = (Entry.parse(self._board.tree.entry(index)) for index in (early, late))
        what = f"({second.kind}) {verb} entry {early} ({first.kind}) under the key {first.key!r}"
        return self._fault(late, what)

    def _fault(self, index: int, what: str) -> Invalid:
        path = layout.bundle_path(index // WIDTH, self._board.tree.width(0, index // WIDTH))
        return Invalid(f"{self._source.name}/{path}: entry {index} {what}")
