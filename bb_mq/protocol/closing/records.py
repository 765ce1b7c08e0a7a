"""Records: the certified items of a period as one peer knows them, and how they change hands.

A record is a chain of pages, each naming the next by its hash, and is itself named by the first.
So a record of any size crosses in bounded messages, and each page can come from anybody. A page
is accepted only when all its items are certified here too, which bounds what a liar can send.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from hashlib import sha256

from bb_mq.formats.tags import prefixed, tag
from bb_mq.limits import MAX_PAGE_ROWS
from bb_mq.protocol.context import Context
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.period.sources import SourcePicker
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.messages import (
    Evidence,
    Page,
    Row,
    WantEvidence,
    WantPage,
    decoder,
    encode,
)

PAGE = b"page:"
decode_page = decoder(Page)


def page_digest(page: Page) -> bytes:
    rows = b"".join([name + prefixed(mask) for name, mask in page.rows])
    return sha256(tag("page") + page.period.to_bytes(8) + prefixed(page.rest) + rows).digest()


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
    broken: bool = False  # a page was malformed, so the record is a liar's


class Records:
    def __init__(self, context: Context, period: Period, stored: Mapping[bytes, bytes]) -> None:
        self._context, self._period = context, period
        self._pages: dict[bytes, Page] = {
            field.removeprefix(PAGE): decode_page(value)
            for field, value in stored.items()
            if field.startswith(PAGE)
        }
        self._stored = set(self._pages)
        self._fetches: dict[bytes, _Fetch] = {}
        self._whole: set[bytes] = set()

    def own(self) -> bytes:
        """Store the record of all that is certified here, and return its hash."""
        return self._make({n: t.certified for n, t in self._period.tallies.items() if t.certified})

    def union(self, digests: Iterable[bytes]) -> bytes:
        merged: dict[bytes, int] = {}
        for digest in set(digests):
            for name, mask in self.rows(digest):
                merged[name] = merged.get(name, 0) | masks.unpack(mask)
        return self._make(merged)

    def rows(self, digest: bytes) -> Iterator[Row]:
        return rows_of(digest, self._pages.__getitem__)

    def store(self, digest: bytes) -> None:
        """Make a whole record durable, with its evidence, so that we can always hand it on."""
        while digest and digest not in self._stored:
            page = self._pages[digest]
            self._context.outbox.put_later(self._period.number, PAGE + digest, encode(page))
            self._stored.add(digest)
            digest = page.rest
        self._context.outbox.flush()

    def obtain(self, digest: bytes, holder: int = 0) -> bool:
        """Whether we hold this record with its evidence. If not, ask for the next part."""
        if digest in self._whole:
            return True
        fetch = self._fetches.get(digest) or _Fetch(digest, SourcePicker(self._context, holder))
        self._fetches[digest] = fetch
        while fetch.at:
            if fetch.broken or not fetch.sources.is_free() or not self._advance(fetch):
                return False
        del self._fetches[digest]
        self._whole.add(digest)
        return True

    def on_message(self, peer: int, message: WantPage | Page | WantEvidence | Evidence) -> None:
        match message:
            case WantPage():
                self._on_want_page(peer, message)
            case Page():
                self._on_page(message)
            case WantEvidence():
                self._on_want_evidence(peer, message)
            case Evidence():
                self._on_evidence(message)

    def _on_want_page(self, peer: int, want: WantPage) -> None:
        page = self._pages.get(want.digest)
        self._context.charge(peer, sum(32 + len(mask) for _, mask in page.rows) if page else 0)
        if page:
            self._context.outbox.send(peer, page)

    def _on_page(self, page: Page) -> None:
        digest = page_digest(page)
        for fetch in self._fetches.values() if digest not in self._pages else ():
            if fetch.at == digest:
                self._pages[digest] = page
                fetch.sources.answered()

    def _on_want_evidence(self, peer: int, want: WantEvidence) -> None:
        endorsements = self._period.tallies.evidence(want.rows)
        self._context.charge(peer, sum(len(signed.payload) for signed in endorsements))
        if endorsements:
            self._context.outbox.send(peer, Evidence(want.period, endorsements))

    def _on_evidence(self, evidence: Evidence) -> None:
        if self._fetches and self._period.weigh(evidence.endorsements):
            for fetch in self._fetches.values():
                if fetch.at in self._pages:
                    fetch.sources.answered()

    def _advance(self, fetch: _Fetch) -> bool:
        """Accept the next page and return True, or else ask for the page or for its evidence."""
        period, send = self._period, self._context.outbox.send
        page = self._pages.get(fetch.at)
        if page is None:
            send(fetch.sources.choose(), WantPage(period.number, fetch.at))
            return False
        names = [name for name, _ in page.rows]
        ascending = all(map(bytes.__lt__, [fetch.last_name, *names], names))
        filled = all(any(mask) for _, mask in page.rows) and (names or not page.rest)
        if not (ascending and filled and len(page.rest) in (0, 32)):
            fetch.broken = True
            return False
        unproven = tuple(
            (name, masks.pack(bits))
            for name, mask in page.rows
            if (bits := period.tallies.uncertified(name, masks.unpack(mask)))
        )
        if unproven:
            send(fetch.sources.choose(), WantEvidence(period.number, unproven))
            return False
        fetch.sources.answered()
        fetch.at, fetch.last_name = page.rest, max(names, default=b"")
        return True

    def _make(self, certified: Mapping[bytes, int]) -> bytes:
        rows = [(name, masks.pack(certified[name])) for name in sorted(certified)]
        digest = b""
        for start in reversed(range(0, len(rows) or 1, MAX_PAGE_ROWS)):
            page = Page(self._period.number, tuple(rows[start : start + MAX_PAGE_ROWS]), digest)
            digest = page_digest(page)
            self._pages[digest] = page
        self._whole.add(digest)
        self.store(digest)
        return digest
