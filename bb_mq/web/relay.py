"""Posting with no token: the author's signature is the credential.

Whatever is not signed by an author on the roll is turned away here, and costs the peers nothing.
The one exception is an item that was published before a handover changed the rules.
"""

import time
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from math import inf

from bb_mq.admission.checks import TOO_EARLY, Authors, Objection, check_body, proves_prerequisite
from bb_mq.errors import Invalid, Unavailable
from bb_mq.formats.chain import later_of
from bb_mq.formats.envelope import Envelope
from bb_mq.formats.item import Entry, Item
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.outcome import report
from bb_mq.limits import KIB, MAX_BODY_BYTES
from bb_mq.web import limits
from bb_mq.web.copies import Copies
from bb_mq.web.problems import Problem
from bb_mq.web.repeats import Repeats

_WINDOW_SECONDS = 60
_AROUND_A_BODY_BYTES = 16 * KIB  # a key and a receipt, even if every character is escaped
_LOOK_SECONDS = 0.05  # between two looks at the copies for a handover


class Relay:
    def __init__(
        self,
        posted_to: Callable[[], Manifest],
        rolls: Callable[[Manifest], Mapping[str, Authors]],
        copies: Copies,
        posts_per_minute: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`posted_to` gives the client's manifest, and `rolls` any manifest's rolls by kind."""
        self._posted_to, self._rolls, self._copies = posted_to, rolls, copies
        self._rates = _Rates(posts_per_minute, clock)
        self._repeats = Repeats(copies)
        self._manifest = posted_to()
        self._look_at = -inf

    def max_request_bytes(self) -> int:
        """Enough for what any of the board's manifests has taken with no token."""
        manifest = self._present()
        rules = [each.rules for each in (*manifest.chain, manifest)]
        sizes = [each.admit[kind].max_bytes for each in rules for kind in each.rolls]
        longest = max((MAX_BODY_BYTES if size is None else size for size in sizes), default=0)
        return max(longest * 3 // 2 + _AROUND_A_BODY_BYTES, 256 * KIB)

    async def admit(self, posted: Item | list[Item]) -> None:
        """Raise a `Problem`, unless each item is worth the peers' time."""
        for index, item in enumerate(posted if isinstance(posted, list) else [posted]):
            try:
                await self._admit(item)
            except Problem as problem:
                raise problem.in_list(index) if isinstance(posted, list) else problem from None

    async def _admit(self, item: Item) -> None:
        if not (problem := self._judge(manifest := self._present(), item)):
            return
        # An idle client hears of a handover later than the copies do.
        if (now := time.monotonic()) >= self._look_at:
            self._look_at = now + _LOOK_SECONDS
            with suppress(Problem):
                self._copies.newest_first()
        if self._present() is not manifest:
            await self._admit(item)
            return
        owners = [m for m in manifest.chain if m is not manifest and self._allows(m, item)]
        if not (owners and await self._repeats.is_published(entry := Entry.of(item), owners)):
            raise problem
        # The item is counted as if it were its own author, so that it uses up no voter's rate.
        self._rates.count(entry.encode(), entry)

    def _present(self) -> Manifest:
        for shown in (self._posted_to(), self._copies.manifest):
            if len(shown.chain) > len(self._manifest.chain):
                with suppress(Invalid):  # A pending manifest's board may have gone to a rival.
                    self._manifest = later_of(self._manifest, shown)
        return self._manifest

    def _judge(self, manifest: Manifest, item: Item) -> Problem | None:
        """What this manifest has against the item. Raises if its author posts too often."""
        key, kind, rules = item.key, item.kind, manifest.rules
        if kind not in rules.rolls:
            kinds = f"only {', '.join(sorted(rules.rolls))}" if rules.rolls else "nothing"
            return Problem(401, f"with no token, {kinds} may be posted")
        try:
            objection = check_body(manifest, self._rolls(manifest), key, kind, item.body)
        except Unavailable:
            return Problem(503, "this host cannot read the roll; ask another host")
        # Only a true signature counts against its author, or anybody could use up a voter's rate.
        if not objection and (envelope := Envelope.parse(item.body)):
            self._rates.count(envelope.public_key, envelope.signature)
            receipt = item.after if kind in rules.prerequisites else None
            if receipt and not proves_prerequisite(manifest, key, kind, receipt):
                objection = Objection(TOO_EARLY, "the receipt in `after` is not one for that")
        if not objection:
            return None
        refused = objection.refusal(rules, kind)
        return Problem.of_post(422, refused.reason, report(Entry.of(item), refused))

    def _allows(self, earlier: Manifest, item: Item) -> bool:
        """Whether it may have been published under that manifest. This costs less than a search."""
        if item.kind in earlier.rules.admit:
            with suppress(Unavailable):
                return not check_body(earlier, self._rolls(earlier), item.key, item.kind, item.body)
        return True


class _Rates:
    """In each window an author may post so many items, and each of those so many times.

    They are counted apart because envelopes are public: replaying one must not silence its author.
    """

    def __init__(self, limit: int, clock: Callable[[], float]) -> None:
        self._limit, self._clock = limit, clock
        self._counts = Counter[int]()  # by the hash of an author, or of an item
        self._ends_at = 0.0

    def count(self, author: Hashable, posted: Hashable) -> None:
        now, counts = self._clock(), self._counts
        if now >= self._ends_at or len(counts) >= limits.MAX_COUNTED_POSTS:
            counts.clear()
            self._ends_at = now + _WINDOW_SECONDS
        item = hash(posted)
        counted = [item] if item in counts else [hash(author), item]
        if counts[counted[0]] >= self._limit:
            detail = f"an author may post {self._limit} times a minute here; nothing was posted"
            raise Problem(429, detail, retry_after_seconds=int(self._ends_at - now) + 1)
        counts.update(counted)
