"""From a decision to a checkpoint, one period at a time.

The board's files are written by another process, the publisher, so that building a large period
holds up no post. The peer leaves it a job in the store, and the shell reports what then appears
in the board's folder: first a staged period, synced to disk, and later its checkpoint.
"""

from collections import Counter
from collections.abc import Mapping

from bb_mq.errors import Invalid
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import PAIRING_SECONDS, SIGNATURE_SECONDS
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.wire.messages import Cosignature, Fields, HandoverTerms, Signed, decoder, encode
from bb_mq.protocol.wire.statements import Verified, already_verified

JOB, RELEASED, _COSIGNATURE = b"job", b"released", b"cosignature"


class Build(Fields, frozen=True, tag="build", omit_defaults=True):
    """Stage this period from the record `digest`, whose pages and batches are in the store."""

    period: int
    digest: bytes
    final: bool
    handover: HandoverTerms | None = None


class Install(Fields, frozen=True, tag="install"):
    """Publish the staged period under this checkpoint."""

    note: bytes


class Copy(Fields, frozen=True, tag="copy"):
    """Copy the board from the other peers, until it has at least `size` entries."""

    size: int


Job = Build | Install | Copy
decode_job = decoder(Job)
_decode_signed = decoder(Signed)


class Publishing:
    def __init__(self, context: Context, stored: Mapping[bytes, bytes]) -> None:
        self._context = context
        self.period = 0  # the last period on our own board
        self.checkpoint: Checkpoint | None = None
        self.final = self.handed_over = False
        # Up to this period our locks are gone, so only the board remembers what we endorsed.
        # It also remembers what our predecessors receipted, so we must have all of their periods.
        inherited = context.manifest.first_period - 1
        self.released = max(int.from_bytes(stored.get(RELEASED, b"")), inherited)
        self._job: Job | None = None
        self._staged: Head | None = None
        # A checkpoint that is ahead of our board, and when we first saw such a one.
        self._ahead: tuple[Checkpoint, float] | None = None
        self._notes_seen: dict[int, bytes] = {}
        self._cosignatures: dict[int, Verified[Cosignature]] = {}
        self._own: Verified[Cosignature] | None = None
        if _COSIGNATURE in stored:
            self._own = already_verified(_decode_signed(stored[_COSIGNATURE]))

    @property
    def cosignature(self) -> Signed | None:
        return self._own.signed if self._own and self._own.body.period > self.period else None

    @property
    def last_signed(self) -> Cosignature | None:
        return self._own.body if self._own else None

    @property
    def known_period(self) -> int:
        """The last whose checkpoint we may have signed, or at least have heard of."""
        signed = self._own.body.period if self._own else 0
        return max(signed, self.released, self.period + (self._ahead is not None))

    @property
    def is_outvoted(self) -> bool:
        """Whether f + 1 peers, and so an honest one, sign another next checkpoint than we do."""
        if not (own := self.last_signed) or own.period != self.period + 1:
            return False
        heads = Counter((each.body.size, each.body.root) for each in self._cosignatures.values())
        del heads[own.size, own.root]
        return max(heads.values(), default=0) > self._context.f

    @property
    def is_waiting(self) -> bool:
        return self._job is not None or self._ahead is not None

    def on_staged(self, period: int, head: Head) -> None:
        # After a handover, a staged period is a copy of the successor's, and not ours to sign.
        if period == self.period + 1 and not self.handed_over:
            self._staged = head

    def on_published(
        self, period: int, checkpoint: Checkpoint, final: bool, handed_over: bool
    ) -> None:
        self.period, self.checkpoint = period, checkpoint
        self.final, self.handed_over = final, handed_over
        self._job, self._staged, self._cosignatures = None, None, {}
        if self._ahead and self._ahead[0].head.size <= checkpoint.head.size:
            self._ahead = None
        if period > self.released:
            self.released = period
            self._context.outbox.put(LASTING, RELEASED, period.to_bytes(8))

    def on_note(self, peer: int, note: bytes) -> None:
        if not note or self._notes_seen.get(peer) == note:
            return
        self._notes_seen[peer] = note
        self._context.meter.spend(PAIRING_SECONDS + note.count(b"\n") * SIGNATURE_SECONDS)
        try:
            theirs = Checkpoint.verify(self._context.manifest, note)
        except Invalid:
            return
        best = self._ahead[0] if self._ahead else self.checkpoint
        if best is None or theirs.head.size > best.head.size:
            self._ahead = theirs, (self._ahead[1] if self._ahead else self._context.now)

    def on_cosignature(self, new: Verified[Cosignature]) -> None:
        context, body = self._context, new.body
        if body.period != self.period + 1:
            return
        if known := self._cosignatures.get(new.signer):
            if known.body != body:
                context.notary.accuse("conflicting checkpoints", known.signed, new.signed)
            return
        manifest, head = context.manifest, Head(body.size, body.root)
        context.meter.spend(SIGNATURE_SECONDS + PAIRING_SECONDS)
        if manifest.signed_by(
            manifest.peers[new.signer].sign_key, head.text(manifest), body.signature
        ) and manifest.shared_by(new.signer, head.group_message(manifest), body.share):
            self._cosignatures[new.signer] = new
        else:
            context.notary.accuse("bad share", new.signed)

    def step(self, build: Build | None, may_sign: bool) -> None:
        """`build` is the decided period, once we hold all that is in it."""
        if isinstance(self._job, Install):
            return
        if self._staged and may_sign:
            self._cosign(self._staged)
        if self._staged and (checkpoint := self._checkpoint_for(self._staged)):
            self._assign(Install(checkpoint.note))
        elif build and build.period == self.period + 1 and not self._staged:
            self._assign(build)
        elif self._ahead:
            theirs, since = self._ahead
            if self._context.now >= since + self._context.timing.copy_after_seconds:
                self._assign(Copy(theirs.head.size))

    def _cosign(self, head: Head) -> None:
        """Sign the staged checkpoint, unless we have signed one for this period before."""
        context, manifest, period = self._context, self._context.manifest, self.period + 1
        if period > max(self.released, self._own.body.period if self._own else 0):
            signature = context.keys.sign(head.text(manifest))
            share = context.keys.share(head.group_message(manifest))
            self._own = context.notary.sign(Cosignature(period, *head, signature, share))
            context.outbox.put(LASTING, _COSIGNATURE, encode(self._own.signed))
            context.outbox.broadcast(self._own.signed)
        if self._own and self._own.body.period == period:
            self._cosignatures[context.me] = self._own

    def _checkpoint_for(self, head: Head) -> Checkpoint | None:
        if self._ahead and self._ahead[0].head == head:
            return self._ahead[0]
        manifest = self._context.manifest
        agreed = {
            p: c.body for p, c in self._cosignatures.items() if (c.body.size, c.body.root) == head
        }
        if len(agreed) < manifest.threshold:
            return None
        group_signature = manifest.combine({peer: each.share for peer, each in agreed.items()})
        signatures = {peer: each.signature for peer, each in agreed.items()}
        return Checkpoint.assemble(manifest, head, signatures, group_signature)

    def _assign(self, job: Job) -> None:
        if job != self._job:
            self._job = job
            self._context.outbox.put(LASTING, JOB, encode(job))
