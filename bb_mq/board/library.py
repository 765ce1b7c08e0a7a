"""`bb_mq.Board`: for programs, what `lookup`, `get`, `verify`, `export` and `audit` do."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from hashlib import sha256
from math import inf
from typing import Self

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.proving.audit import audit
from bb_mq.board.proving.counting import counted_rows, vote_kinds
from bb_mq.board.proving.finding import find, parse_sha256
from bb_mq.board.proving.proof import prove
from bb_mq.board.proving.verdicts import ReceiptStatus, against_board, judge
from bb_mq.board.reading import reader
from bb_mq.board.reading.export import Row, envelope_of, rows
from bb_mq.board.reading.handovers import Handover, handovers_of
from bb_mq.board.reading.hosts import Warn
from bb_mq.board.reading.sources import open_source
from bb_mq.board.reading.times import dates_of, times_of
from bb_mq.board.reading.watcher import Watcher
from bb_mq.errors import ChainNeeded, Error, Fork, InputError, Invalid, Unavailable
from bb_mq.formats import item
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.times import in_utc

_FIRST_POLL_SECONDS, _LAST_POLL_SECONDS = 0.05, 5.0
_log = logging.getLogger("bb_mq")


@dataclass(frozen=True, slots=True)
class Entry:
    """A published item, without its body. `body_sha256` is in hexadecimal, as in a receipt."""

    key: str
    kind: str
    period: int
    body_sha256: str


@dataclass(frozen=True, slots=True)
class Signed:
    """What a signed item's body holds. `author` is a public key, as a roll has it."""

    author: str
    counter: int
    payload: bytes


@dataclass(frozen=True)
class Status:
    """How far the board reaches. A date is None if no host has the peers' signed times for it."""

    period: int
    final: bool
    fingerprint: str
    published_by: datetime | None
    newest_at: datetime | None
    handovers: tuple[Handover, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Lookup(Status):
    """All that is under `key` up to the end of `period`, oldest period first."""

    key: str
    items: tuple[Entry, ...]


class Board:
    """A published board, read from hosts that need not be trusted. For one thread at a time.

    A call raises `Invalid` if what the hosts serve is false, and `Unavailable` if it cannot be had
    yet. Calls move on to the hosts' newest checkpoint, which must extend the one before.
    """

    def __init__(self, watcher: Watcher, max_age: float | None) -> None:
        self._manifest, self._max_age = watcher.manifest, max_age
        self._open: Watcher | None = watcher
        self._fork = ""
        self._period = 0  # the newest that has been seen

    @classmethod
    def open(
        cls,
        manifest: Manifest | str | os.PathLike[str],
        *hosts: str | os.PathLike[str],
        max_age: float | None = None,
        proxy: str | None = None,
        follow_redirects: bool = False,
    ) -> Self:
        """`manifest` is the one that you trust. Each host is a folder, http(s):// or s3://.

        No host is asked yet, so a board may be opened before its first period.
        """
        if not hosts or not all(isinstance(host, str | os.PathLike) for host in hosts):
            raise InputError("after the manifest, give each of the board's folders or URLs")
        if not isinstance(manifest, Manifest | str | os.PathLike):
            raise InputError(f"expected a Manifest or its path, not {type(manifest).__name__}")
        if max_age is not None and not (isinstance(max_age, int | float) and 0 < max_age < inf):
            raise InputError("max_age must be a positive number of seconds")
        if not isinstance(proxy, str | None):
            raise InputError(f"proxy must be a URL in a str, not {type(proxy).__name__}")
        trusted = manifest if isinstance(manifest, Manifest) else Manifest.load(manifest)
        sources = [
            open_source(name, proxy=proxy, follow_redirects=follow_redirects)
            for name in dict.fromkeys(os.fspath(host) for host in hosts)
        ]
        return cls(Watcher(trusted, sources, _warner()), max_age)

    @property
    def manifest(self) -> Manifest:
        """The one that you gave, or the latest to which a call has seen the board handed since."""
        return self._manifest

    def status(self) -> Status:
        with self._reading() as watcher:
            return self._status(watcher.newest())

    def lookup(self, key: str) -> Lookup:
        """Everything under exactly this key, once trimmed and put in NFC, proven complete."""
        if not isinstance(key, str):
            raise InputError(f"a key must be a str, not {type(key).__name__}")
        if fault := item.key_fault(item.normalise_key(key)):
            raise InputError(fault)
        with self._reading() as watcher:
            status = self._status(board := watcher.newest())
            answer = prove(board, key).verify(board.manifest)
        found = (Entry(answer.key, i.kind, i.period, i.body_sha256.hex()) for i in answer.items)
        return Lookup(**vars(status), key=answer.key, items=tuple(found))

    def wait_for(self, receipt: Receipt | str, timeout: float | None = None) -> Entry:
        """The receipt's item, once it is published. Waits through outages, by default without end.

        Raises `Invalid` if the receipt is forged or its promise is broken, and `Unavailable` after
        `timeout` seconds. The hosts are asked at least once, and no asking is cut short.
        """
        if timeout is not None and not (isinstance(timeout, int | float) and timeout >= 0):
            raise InputError("timeout must be a number of seconds, or None")
        deadline = time.monotonic() + (inf if timeout is None else timeout)
        receipt = Receipt.parse(str(receipt))
        with suppress(ChainNeeded):  # the board will tell
            receipt.verify(self._manifest)
        pause = _FIRST_POLL_SECONDS
        while True:
            try:
                return self._published(receipt)
            except Unavailable as error:
                if (left := deadline - time.monotonic()) <= 0:
                    what = f"the item of period {receipt.period} was not seen in {timeout:g} s"
                    raise Unavailable(f"{what}: {error}") from None
            time.sleep(min(pause, left))
            pause = min(2 * pause, _LAST_POLL_SECONDS)

    def body(self, entry: Entry) -> bytes:
        """As it was posted. Raises `Invalid` if the board has no such entry."""
        digest = _digest_of(entry)
        with self._reading() as watcher:
            board, period = _reaching(watcher, entry.period)
            if not (found := find(board, [period], entry.key, [entry.kind], digest)):
                raise Invalid(f"the board does not have {entry}")
            return board.body(*found)

    def signed(self, entry: Entry, body: bytes) -> Signed | None:
        """The parts of the entry's body, with its signature checked.

        None if its kind had no roll in its period. The hosts are asked only if that period has not
        been seen yet. `audit` checks that the author is on the roll.
        """
        if not isinstance(body, bytes | bytearray | memoryview):
            raise InputError(f"a body must be bytes, not {type(body).__name__}")
        if sha256(body).digest() != (digest := _digest_of(entry)):
            raise Invalid(f"that is not the body of {entry}")
        if type(entry.period) is not int or not 1 <= entry.period <= self._period:
            with self._reading() as watcher:
                _reaching(watcher, entry.period)
        if entry.kind not in self._manifest.of_period(entry.period).rules.rolls:
            return None
        envelope = envelope_of(item.Entry(entry.key, entry.kind, digest), body)
        if not envelope.is_signed(self._manifest, entry.key, entry.kind):
            raise Invalid(f"the {entry.kind} under the key {entry.key!r} has a bad signature")
        return Signed(envelope.author, envelope.counter, envelope.payload)

    def items(
        self, *, periods: int | range | None = None, counted: bool = False
    ) -> Iterator[tuple[Entry, bytes]]:
        """Each item with its body, in log order, as of this call.

        With `counted`, only the vote that counts under each key that is neither cancelled nor
        audited. The result is complete only if the iteration ends without an error.
        """
        span = None if periods is None else _as_range(periods)
        with self._reading() as watcher:
            board = watcher.newest()
            board.check_not_superseded()
            if self._max_age:
                self._status(board)  # raises if the board is too old
        if span:
            board.check_published(span[-1])
        if counted:  # The whole board decides what counts.
            vote_kinds(board)  # raises now, not at the first item, if no rule says what counts
            return _entries_of(row for row in counted_rows(board) if not span or row[1] in span)
        return _entries_of(rows(board, only=span))

    def published_by(self, period: int) -> datetime | None:
        """When that period was published, at the latest. None if no host has times for it."""
        with self._reading() as watcher:
            board, found = _reaching(watcher, period)
            times = times_of(board, found.number, found.head)
        return _date(times.published_by if times else None)

    def audit(self, *, skip_validators: bool = False) -> Status:
        """Check every file of the first host with the newest checkpoint. Says how far that goes."""
        with self._reading() as watcher:
            board = watcher.newest()
            status = self._status(board)
            audited = audit(
                watcher.manifest,
                board.hosts.sources,
                since=board.checkpoint,
                validate=not skip_validators,
                warn=watcher.warn,
            ).checkpoint
            if audited.head == board.checkpoint.head:
                return status
            return self._status(watcher.move_to(audited, board.hosts))

    def close(self) -> None:
        """Let go of the hosts. Their connections close once no iteration of `items` needs them."""
        self._open = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _reading(self) -> Iterator[Watcher]:
        if (watcher := self._open) is None:
            raise InputError("the board is closed")
        if self._fork:
            raise Invalid(self._fork)
        try:
            with _public_errors():
                yield watcher
        except Fork as fork:
            self._fork = str(fork)  # It stays proven, though the host may take it back.
            raise
        finally:
            self._manifest, self._period = watcher.manifest, len(watcher.periods)

    def _status(self, board: reader.Board) -> Status:
        """Raises `Unavailable` if the board is known to be stale, or is older than `max_age`."""
        board.check_not_superseded()
        dates = dates_of(board)
        dates.check_age(board.period, board.final, self._max_age, time.time(), "max_age")
        handovers = handovers_of(board.manifest, board)
        text = fingerprint(board.manifest, board.checkpoint.head)
        return Status(board.period, board.final, text, *map(_date, dates), handovers=handovers)

    def _published(self, receipt: Receipt) -> Entry:
        """Raises `Unavailable` while the receipt's item may still come."""
        key, kind, digest = receipt.key, receipt.kind, receipt.body_sha256
        with self._reading() as watcher:
            board = watcher.newest()
            (verdict,) = against_board(board, [judge(watcher.manifest, 1, str(receipt), board)])
            if verdict.status is ReceiptStatus.INVALID:
                raise Invalid(verdict.reason)
            if verdict.status is ReceiptStatus.UNCHECKED:
                raise Unavailable(f"the board, at period {board.period}, does not know its signers")
            if verdict.status in (ReceiptStatus.PENDING, ReceiptStatus.UNREAD):
                raise Unavailable(verdict.reason)
            if verdict.status is ReceiptStatus.PUBLISHED and (
                found := find(board, watcher.periods, key, [kind], bytes.fromhex(digest))
            ):
                return Entry(key, kind, found[0].number, digest)
        raise Invalid(
            f"the peers broke their promise to publish the {kind} under the key {key!r} by period "
            f"{receipt.period}: {verdict.reason}. Keep the receipt as evidence"
        )


def _reaching(watcher: Watcher, number: int) -> tuple[reader.Board, reader.Period]:
    """A board that has this period. The hosts are asked only if it has not been seen yet."""
    if type(number) is not int or number < 1:
        raise InputError(f"{number!r} is not a period: expected a number from 1")
    board = watcher.board
    if board is None or board.period < number:
        board = watcher.newest()
    board.check_published(number)
    return board, watcher.periods[number - 1]


def _as_range(periods: int | range) -> range:
    span = range(periods, periods + 1) if type(periods) is int else periods
    if not isinstance(span, range) or span.step != 1 or not 1 <= span.start < span.stop:
        raise InputError(
            f"{periods!r} is neither a period, from 1, nor a range such as range(1, 4)"
        )
    return span


def _digest_of(entry: Entry) -> bytes:
    if not isinstance(entry, Entry):
        raise InputError(f"expected an Entry, as from `lookup`, not {type(entry).__name__}")
    return parse_sha256(entry.body_sha256)


def _entries_of(found: Iterator[Row]) -> Iterator[tuple[Entry, bytes]]:
    with _public_errors():
        for (key, kind, digest), period, body in found:
            yield Entry(key, kind, period, digest.hex()), body


def _date(seconds: int | None) -> datetime | None:
    return None if seconds is None else in_utc(seconds)


def _warner() -> Warn:
    """Logs each warning once, or a long wait would repeat it at every poll."""
    log_once = lru_cache(256)(lambda text: _log.warning("%s", text))
    return lambda error: log_once(str(error))


@contextmanager
def _public_errors() -> Iterator[None]:
    """A file that is missing under a host's checkpoint is a false board, as for the commands."""
    try:
        yield
    except InputError, Invalid, Unavailable:
        raise
    except Error as error:
        raise Invalid(str(error)) from None
