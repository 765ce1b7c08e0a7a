"""Posting with no token: the author's signature is the credential.

Whatever is not signed by an author on the roll is turned away here, and costs the peers nothing.
"""

import time
from collections import Counter
from collections.abc import Callable, Mapping

from bb_mq.admission.checks import TOO_EARLY, Authors, Objection, check_body, proves_prerequisite
from bb_mq.errors import Unavailable
from bb_mq.formats.envelope import Envelope
from bb_mq.formats.item import Entry, Item
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.outcome import report
from bb_mq.limits import KIB, MAX_BODY_BYTES
from bb_mq.web import limits
from bb_mq.web.problems import Problem

_WINDOW_SECONDS = 60
_AROUND_A_BODY_BYTES = 16 * KIB  # a key and a receipt, even if every character is escaped


class Relay:
    def __init__(
        self,
        manifest: Manifest,
        rolls: Mapping[str, Authors],
        posts_per_minute: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._manifest, self._rolls = manifest, rolls
        self._rates = _Rates(posts_per_minute, clock)
        self.kinds = frozenset(manifest.rules.rolls)
        sizes = [manifest.rules.admit[kind].max_bytes for kind in self.kinds]
        longest = max(MAX_BODY_BYTES if size is None else size for size in sizes)
        self.max_request_bytes = max(longest * 3 // 2 + _AROUND_A_BODY_BYTES, 256 * KIB)

    def admit(self, item: Item) -> None:
        """Raise a `Problem`, unless the item is worth the peers' time."""
        manifest, key, kind = self._manifest, item.key, item.kind
        try:
            objection = check_body(manifest, self._rolls, key, kind, item.body)
        except Unavailable:
            raise Problem(503, "this host cannot read the roll; ask another host") from None
        # Only a true signature counts against its author, or anybody could use up a voter's rate.
        if not objection and (envelope := Envelope.parse(item.body)):
            self._rates.count(envelope)
            receipt = item.after if kind in manifest.rules.prerequisites else None
            if receipt and not proves_prerequisite(manifest, key, kind, receipt):
                objection = Objection(TOO_EARLY, "the receipt in `after` is not one for that")
        if objection:
            refused = objection.refusal(manifest.rules, kind)
            raise Problem.of_post(422, refused.reason, report(Entry.of(item), refused))


class _Rates:
    """In each window an author may post so many items, and each of those so many times.

    They are counted apart because envelopes are public: replaying one must not silence its author.
    """

    def __init__(self, limit: int, clock: Callable[[], float]) -> None:
        self._limit, self._clock = limit, clock
        self._counts = Counter[int]()  # by the hash of a public key, or of a signature
        self._ends_at = 0.0

    def count(self, envelope: Envelope) -> None:
        now, counts = self._clock(), self._counts
        if now >= self._ends_at or len(counts) >= limits.MAX_COUNTED_POSTS:
            counts.clear()
            self._ends_at = now + _WINDOW_SECONDS
        item = hash(envelope.signature)
        counted = [item] if item in counts else [hash(envelope.public_key), item]
        if counts[counted[0]] >= self._limit:
            detail = f"an author may post {self._limit} times a minute here; nothing was posted"
            raise Problem(429, detail, retry_after_seconds=int(self._ends_at - now) + 1)
        counts.update(counted)
