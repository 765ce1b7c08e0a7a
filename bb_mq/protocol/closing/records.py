"""Records: the certified items of a period as one peer knows them, and how they change hands.

A record is a chain of pages, each naming the next by its hash, and is itself named by the first.
So a record of any size crosses in bounded messages, and each page can come from anybody. A page
is accepted only when all its items are certified here too, which bounds what a liar can send.

A record may start with a page that holds no items, and carries an order: a `KindsPage` or a
`HandoverPage`. See `orders/`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain

from bb_mq.formats.tags import prefixed, tag
from bb_mq.limits import MAX_PAGE_ROWS
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import BYTE_SECONDS, ROW_SECONDS
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.period.sources import SourcePicker
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.messages import (
    Evidence,
    FirstPage,
    HandoverPage,
    HandoverTerms,
    KindsPage,
    OpenKinds,
    Page,
    Row,
    WantEvidence,
    WantPage,
    decoder,
    encode,
)
from bb_mq.protocol.wire.orders import first_page_digest

PAGE, _FIRST_PAGE = b"page:", b"kinds page:"
decode_page, _decode_first_page = decoder(Page), decoder(FirstPage)
Carried = OpenKinds | HandoverTerms | None


def page_digest(page: Page) -> bytes:
    rows = b"".join([name + prefixed(mask) for name, mask in page.rows])
    return sha256(tag("page") + page.period.to_bytes(8) + prefixed(page.rest) + rows).digest()


def _handling_seconds(page: Page | FirstPage) -> float:
    if not isinstance(page, Page):
        return len(page.terms.manifest) * BYTE_SECONDS if isinstance(page, HandoverPage) else 0
    return sum(ROW_SECONDS + len(mask) * BYTE_SECONDS for _, mask in page.rows)


def rows_of(digest: bytes, page_at: Callable[[bytes], Page]) -> Iterator[Row]:
    while digest:
        page = page_at(digest)
        yield from page.rows
        digest = page.rest


@dataclass
class _Fetch:
    """How far we have come in one record. `at` is the hash of the page that is next."""

    at: bytes
    sources: SourcePicker
    last_name: bytes = b""
    unproven: tuple[Row, ...] = ()  # the items of that page whose evidence we have asked for
    broken: bool = False  # a page was malformed, so the record is a liar's


class Records:
    def __init__(self, context: Context, live: Live, stored: Mapping[bytes, bytes]) -> None:
        self._context, self._period, self._door = context, live.period, live.door
        self._pages: dict[bytes, Page] = {
            field.removeprefix(PAGE): decode_page(value)
            for field, value in stored.items()
            if field.startswith(PAGE)
        }
        self.first_pages: dict[bytes, FirstPage] = {
            field.removeprefix(_FIRST_PAGE): _decode_first_page(value)
            for field, value in stored.items()
            if field.startswith(_FIRST_PAGE)
        }
        self._stored = {*self._pages, *self.first_pages}
        self._fetches: dict[bytes, _Fetch] = {}
        self._whole: set[bytes] = set()

    def own(self, carried: Carried = None) -> bytes:
        """Store the record of all that is certified here, and return its hash."""
        tallies = self._period.tallies
        return self._make({n: t.certified for n, t in tallies.items() if t.certified}, carried)

    def union(self, digests: Iterable[bytes]) -> bytes:
        """The record with the items of any of these, which carries an order only if all do."""
        distinct = set(digests)
        said = set(map(self.carried, distinct))
        items = masks.by_name(chain.from_iterable(map(self.rows, distinct)))
        return self._make(items, said.pop() if len(said) == 1 else None)

    def carried(self, digest: bytes) -> Carried:
        page = self.first_pages.get(digest)
        return page.kinds if isinstance(page, KindsPage) else self.handover(digest)

    def handover(self, digest: bytes) -> HandoverTerms | None:
        page = self.first_pages.get(digest)
        return page.terms if isinstance(page, HandoverPage) else None

    def items_digest(self, digest: bytes) -> bytes:
        """The hash of a record's first page of items."""
        return self.first_pages[digest].rest if digest in self.first_pages else digest

    def rows(self, digest: bytes) -> Iterator[Row]:
        return rows_of(self.items_digest(digest), self._pages.__getitem__)

    def store(self, digest: bytes) -> None:
        """Make a whole record durable, with its evidence, so that we can always hand it on."""
        while digest and digest not in self._stored:
            page = self.first_pages.get(digest) or self._pages[digest]
            field = (PAGE if isinstance(page, Page) else _FIRST_PAGE) + digest
            self._context.outbox.put_later(self._period.number, field, encode(page))
            self._stored.add(digest)
            digest = page.rest
        self._context.outbox.flush()

    def obtain(self, digest: bytes, holder: int = 0) -> bool:
        """Whether we hold this record with its evidence. If not, ask for the next part."""
        if digest in self._whole:
            return True
        fetch = self._fetches.get(digest) or _Fetch(digest, SourcePicker(self._context, holder))
        self._fetches[digest] = fetch
        if fetch.at == digest:
            fetch.at = self.items_digest(digest)
        while fetch.at:
            if fetch.broken or not fetch.sources.is_free() or not self._advance(fetch):
                return False
        del self._fetches[digest]
        self._whole.add(digest)
        return True

    def on_want_page(self, peer: int, want: WantPage) -> None:
        if page := self._pages.get(want.digest) or self.first_pages.get(want.digest):
            self._context.meter.spend(_handling_seconds(page))
            self._context.outbox.send(peer, page)

    def on_first_page(self, page: FirstPage) -> None:
        """Take it if it starts a record that we are fetching."""
        self._context.meter.spend(_handling_seconds(page))
        digest = first_page_digest(page)
        if digest in self._fetches and digest not in self.first_pages:
            self.first_pages[digest] = page
            self._fetches[digest].sources.answered()

    def on_page(self, page: Page) -> None:
        """Take a page if it is the next of a record that we are fetching."""
        self._context.meter.spend(_handling_seconds(page))
        digest = page_digest(page)
        for fetch in self._fetches.values() if digest not in self._pages else ():
            if fetch.at == digest:
                self._pages[digest] = page
                self._context.meter.refund(_handling_seconds(page))
                fetch.sources.answered()

    def on_evidence(self, evidence: Evidence, limit_bytes: float) -> None:
        """`limit_bytes` is for `Door.evidence`."""
        asking = [fetch for fetch in self._fetches.values() if fetch.unproven]
        if not asking:
            return
        wanted = masks.by_name(row for fetch in asking for row in fetch.unproven)
        self._door.evidence(evidence.endorsements, wanted, limit_bytes)
        for fetch in asking:
            if (unproven := self._unproven(fetch.unproven)) != fetch.unproven:
                fetch.unproven = unproven
                fetch.sources.answered()

    def _unproven(self, rows: Iterable[Row]) -> tuple[Row, ...]:
        uncertified = self._period.tallies.uncertified
        return tuple(
            (name, masks.pack(bits))
            for name, mask in rows
            if (bits := uncertified(name, masks.unpack(mask)))
        )

    def _advance(self, fetch: _Fetch) -> bool:
        """Accept the next page and return True, or else ask for the page or for its evidence."""
        period, send = self._period, self._context.outbox.send
        page = self._pages.get(fetch.at)
        if page is None:
            send(fetch.sources.choose(), WantPage(period.number, fetch.at))
            return False
        names = [name for name, _ in page.rows]
        ascending = all(map(bytes.__lt__, [fetch.last_name, *names], names, strict=False))
        filled = all(any(mask) for _, mask in page.rows) and (names or not page.rest)
        if not (ascending and filled and len(page.rest) in (0, 32)):
            fetch.broken = True
            return False
        fetch.unproven = self._unproven(page.rows)
        if fetch.unproven:
            send(fetch.sources.choose(), WantEvidence(period.number, fetch.unproven))
            return False
        fetch.sources.answered()
        fetch.at, fetch.last_name = page.rest, max(names, default=b"")
        return True

    def _make(self, certified: Mapping[bytes, int], carried: Carried) -> bytes:
        rows = [(name, masks.pack(certified[name])) for name in sorted(certified)]
        digest = b""
        for start in reversed(range(0, len(rows) or 1, MAX_PAGE_ROWS)):
            page = Page(self._period.number, tuple(rows[start : start + MAX_PAGE_ROWS]), digest)
            digest = page_digest(page)
            self._pages[digest] = page
        if carried:
            number = self._period.number
            first: FirstPage = (
                KindsPage(number, carried, digest)
                if isinstance(carried, OpenKinds)
                else HandoverPage(number, carried, digest)
            )
            digest = first_page_digest(first)
            self.first_pages[digest] = first
        self._whole.add(digest)
        self.store(digest)
        return digest
