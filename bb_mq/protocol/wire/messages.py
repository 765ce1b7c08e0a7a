"""All that crosses a link, as MessagePack arrays whose first element names the type.

A link's CURVE key says who sent a message. What must also convince a third party is a
`Statement`, which travels inside a `Signed` as the very bytes that were signed. Statements are
stored too, so their fields and tags are part of the store's format.
"""

from collections.abc import Callable
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from bb_mq import limits
from bb_mq.errors import Invalid

Number = Annotated[int, Meta(ge=0, le=2**63 - 1)]
PeerIndex = Annotated[int, Meta(ge=0, lt=limits.MAX_PEERS)]
BatchSize = Annotated[int, Meta(ge=1, le=limits.MAX_BATCH_ITEMS)]
Hash = Annotated[bytes, Meta(min_length=32, max_length=32)]
Short = Annotated[bytes, Meta(max_length=64)]  # a signature, a share or a nonce
Text = Annotated[str, Meta(max_length=256)]
Kinds = Annotated[tuple[Text, ...], Meta(max_length=limits.MAX_KINDS)]
Mask = Annotated[bytes, Meta(max_length=limits.MAX_BATCH_ITEMS // 8)]
Row = tuple[Hash, Mask]  # a batch's name, and some of its items
Rows = Annotated[tuple[Row, ...], Meta(max_length=limits.MAX_PAGE_ROWS)]
ManifestText = Annotated[bytes, Meta(max_length=limits.MAX_MANIFEST_BYTES)]
_PerPeer = Meta(max_length=limits.MAX_PEERS)
_PerList = Meta(max_length=limits.MAX_LIST_ENTRIES)
_Few = Meta(max_length=8)


class Fields(msgspec.Struct, array_like=True, frozen=True, forbid_unknown_fields=True, gc=False):
    """Immutable, and strict about what it is decoded from."""


class Signed(Fields, frozen=True, tag="signed"):
    """A peer's statement. `stamp` counts its signer's stored statements, to expose a rollback."""

    signer: PeerIndex
    stamp: Number
    payload: Annotated[bytes, Meta(max_length=limits.MAX_STATEMENT_BYTES)]
    signature: Short


Quorum = Annotated[tuple[Signed, ...], _PerPeer]


class StampProof(Fields, frozen=True):
    """A `Signed` with its payload's hash for the payload. It shows a peer that it used a stamp."""

    stamp: Number
    digest: Hash
    signature: Short


# Statements


class Value(Fields, frozen=True):
    """What the peers agree on: a record, by its hash, and whether the period is the last."""

    digest: Hash
    final: bool


class Endorsement(Fields, frozen=True, tag="endorsement"):
    """Round 2: its signer accepts these items. `number` counts its endorsements in the period."""

    period: Number
    number: Number
    rows: Annotated[tuple[Row, ...], Meta(min_length=1, max_length=limits.MAX_ENDORSEMENT_ROWS)]


class Share(Fields, frozen=True, tag="share"):
    period: Number
    size: BatchSize
    root: Hash
    share: Short


class Call(Fields, frozen=True, tag="call"):
    """Its signer wants `period` to end. Calls by t peers are the period's seal."""

    period: Number


class Vote(Fields, frozen=True, tag="vote"):
    period: Number
    view: Number
    value: Value


class Commit(Fields, frozen=True, tag="commit"):
    period: Number
    view: Number
    value: Value


class ViewChange(Fields, frozen=True, tag="view change"):
    period: Number
    view: Number
    record: Value
    lock: Quorum


class Proposal(Fields, frozen=True, tag="proposal"):
    """The leader's choice of t view changes. The value follows from them."""

    period: Number
    view: Number
    changes: Quorum


class Cosignature(Fields, frozen=True, tag="cosignature"):
    """One peer's Ed25519 signature and threshold share on a period's checkpoint."""

    period: Number
    size: Number
    root: Hash
    signature: Short
    share: Short


class Upgraded(Fields, frozen=True, tag="upgraded"):
    """Since `period`, its signer has run a release in which orders lapse."""

    period: Number


AgreementStatement = Vote | Commit | ViewChange | Proposal
Statement = Endorsement | Share | Call | AgreementStatement | Cosignature | Upgraded


# From posters and operators


class Hello(Fields, frozen=True, tag="hello"):
    """Asks which period is open."""


class Post(Fields, frozen=True, tag="post"):
    """Round 1, good for one period only. `labels` has a line `key NUL kind` for each item."""

    period: Number
    nonce: Short
    size: BatchSize
    root: Hash
    signature: Short
    labels: bytes
    lengths: bytes
    bodies: bytes


class PostAfter(Fields, frozen=True, tag="post after"):
    """A post with the receipts that its items come after: one for each item, or "" for none."""

    post: Post
    receipts: Annotated[
        tuple[Annotated[str, Meta(max_length=limits.MAX_RECEIPT_CHARACTERS)], ...],
        Meta(max_length=limits.MAX_BATCH_ITEMS),
    ]


class Claim(Fields, frozen=True, tag="claim"):
    """Asks for a share on the items in `mask`; with an empty mask, for news of the batch."""

    period: Number
    name: Hash
    mask: Mask = b""
    endorsements: Quorum = ()


class Accuse(Fields, frozen=True, tag="accuse"):
    """A poster hands over a share that its peer signed, and that does not verify."""

    share: Signed


class Order(Fields, frozen=True, tag="order"):
    """An operator ends `period`. Unless None, `only` is the kinds open after it; empty is all."""

    operator: Hash
    period: Number
    issued_ms: Number
    final: bool
    only: Kinds | None
    signature: Short = b""


class HandoverOrder(Fields, frozen=True, tag="handover order"):
    """An operator ends `period`, and hands the board to the manifest with the id `successor`."""

    operator: Hash
    period: Number
    issued_ms: Number
    successor: Hash
    signature: Short = b""


class Ready(Fields, frozen=True, tag="ready"):
    """From a successor's peer: it has indexed this period, and could take over."""

    successor: Hash
    published: Number


class WantStatus(Fields, frozen=True, tag="want status"):
    pass


# To posters and operators


class Now(Fields, frozen=True, tag="now"):
    """The period that is open at this peer."""

    period: Number


class Refusal(Fields, frozen=True):
    """Why a peer did not endorse the item at `position`. `refusal.py` explains the flags.

    `clash` is the rival's entry. For an item that a validator turned down, it is the reason.
    """

    position: Annotated[int, Meta(ge=0, lt=limits.MAX_BATCH_ITEMS)]
    cause: Annotated[str, Meta(max_length=12)]
    held: bool
    clash: Annotated[bytes, Meta(max_length=limits.MAX_ENTRY_BYTES)] = b""
    firm: bool = False


class Verdict(Fields, frozen=True, tag="verdict"):
    """What a peer made of a batch. It is sent if an item is left out, or if the poster asks."""

    name: Hash
    endorsement: Signed | None
    refusals: Annotated[tuple[Refusal, ...], Meta(max_length=limits.MAX_BATCH_ITEMS)]


class Shared(Fields, frozen=True, tag="shared"):
    """Round 3: a peer's share of the receipt for some or all of a batch."""

    name: Hash
    share: Signed


class Rejected(Fields, frozen=True, tag="rejected"):
    """The batch was not looked into. If `binding`, it never will be."""

    name: Hash
    reason: Text
    binding: bool


class Busy(Fields, frozen=True, tag="busy"):
    name: Hash
    reason: Text


class Missing(Fields, frozen=True, tag="missing"):
    """The peer has not seen this post, and has room for it."""

    name: Hash


class Accusation(Fields, frozen=True):
    peer: PeerIndex
    offence: Text


class Status(Fields, frozen=True, tag="status"):
    state: Text
    period: Number
    published: Number
    view: Number | None
    final: bool
    busy: bool
    only: Kinds | None
    rejoins_after: Number
    hears: Annotated[tuple[PeerIndex, ...], _PerPeer]
    accused: Annotated[tuple[Accusation, ...], Meta(max_length=16 * limits.MAX_PEERS)]
    checkpoint: Annotated[bytes, Meta(max_length=limits.MAX_KEPT_NOTE_BYTES)]


class OpenKinds(Fields, frozen=True):
    """The kinds that are open (empty is all), with the period and time of the order for that."""

    period: Number = 0
    issued_ms: Number = 0
    only: Kinds = ()


class PendingOrder(Fields, frozen=True):
    order: Order
    author: Text  # the name under which this peer lists the operator


class OrderReport(Fields, frozen=True, tag="order report"):
    """Sent ahead of each `Status`, whose own fields the first release has fixed."""

    pending: Annotated[tuple[PendingOrder, ...], Meta(max_length=limits.MAX_ENDING_ORDERS + 2)]
    operators_to_end: Number
    too_old: Annotated[tuple[PeerIndex, ...], _PerPeer]  # peers not known to have upgraded
    kinds: OpenKinds = OpenKinds()


class HandoverReport(Fields, frozen=True, tag="handover report"):
    """Sent ahead of each `Status` by a peer whose organisation has approved a successor."""

    successor: Hash
    last_period: Number  # of the approval
    copied: Annotated[tuple[Number | None, ...], _PerPeer]  # by each new peer that is ready
    orders: Annotated[tuple[HandoverOrder, ...], Meta(max_length=limits.MAX_ENDING_ORDERS)]


class HandedOver(Fields, frozen=True, tag="handed over"):
    """Where the board has gone. `manifest` proves that by its history. `addresses` cannot."""

    successor: Hash
    addresses: Annotated[tuple[tuple[Text, Text], ...], _PerPeer]
    manifest: ManifestText


_Sentences = Annotated[
    tuple[Annotated[str, Meta(max_length=limits.MAX_FAULT_CHARACTERS)], ...],
    Meta(max_length=limits.MAX_FAULTS),
]


class HealthReport(Fields, frozen=True, tag="health report"):
    """Sent ahead of each `Status` too. Each text follows the peer's name in a sentence."""

    faults: _Sentences  # why it counts as failed
    warnings: _Sentences


# Between peers


class Heartbeat(Fields, frozen=True, tag="heartbeat"):
    """Repeats each of a peer's statements that is still current, in case it was lost."""

    period: Number
    seal: Quorum
    endorsed: Annotated[tuple[tuple[Number, Number], ...], _Few]  # period, how many
    statements: Annotated[tuple[Signed, ...], _Few]
    decision: Quorum
    checkpoint: Annotated[bytes, Meta(max_length=limits.MAX_KEPT_NOTE_BYTES)]
    orders: Annotated[tuple[Order, ...], _Few]
    stamps: Annotated[tuple[StampProof | None, ...], _PerPeer]


class Time(Fields, frozen=True, tag="time"):
    """Its sender's signature that at this Unix time the checkpoint was the newest that it knew."""

    size: Number
    root: Hash
    time: Number
    signature: Short


class WantEndorsements(Fields, frozen=True, tag="want endorsements"):
    period: Number
    start: Number


class Endorsements(Fields, frozen=True, tag="endorsements"):
    period: Number
    endorsements: Annotated[tuple[Signed, ...], _PerList]


class WantEvidence(Fields, frozen=True, tag="want evidence"):
    period: Number
    rows: Rows


class Evidence(Fields, frozen=True, tag="evidence"):
    period: Number
    endorsements: Annotated[tuple[Signed, ...], _PerList]


class WantPage(Fields, frozen=True, tag="want page"):
    period: Number
    digest: Hash


class Page(Fields, frozen=True, tag="page"):
    """Part of a record. `rest` is the hash of the next page, or empty on the last."""

    period: Number
    rows: Rows
    rest: Annotated[bytes, Meta(max_length=32)]


class KindsPage(Fields, frozen=True, tag="kinds page"):
    """The first page of a record that also says which kinds are open after its period."""

    period: Number
    kinds: OpenKinds
    rest: Hash


class HandoverTerms(Fields, frozen=True):
    """`manifest` is the successor's, without its history. The publisher needs it for the board."""

    successor: Hash
    manifest: ManifestText
    only: Kinds  # that are open, or nothing if all are


class HandoverPage(Fields, frozen=True, tag="handover page"):
    """The first page of a record whose period is the last of these peers."""

    period: Number
    terms: HandoverTerms
    rest: Hash


FirstPage = KindsPage | HandoverPage


class KindsDecision(Fields, frozen=True):
    """Proof of which kinds are open: t commits to the record that starts with this page."""

    page: KindsPage
    commits: Quorum


class OrderNews(Fields, frozen=True, tag="order news"):
    """Sent ahead of each `Heartbeat`, whose own fields the first release has fixed."""

    upgraded: Quorum
    endings: Annotated[tuple[Order, ...], Meta(max_length=limits.MAX_ENDING_ORDERS)]
    kinds: KindsDecision | None


class WantBatches(Fields, frozen=True, tag="want batches"):
    period: Number
    names: Annotated[tuple[Hash, ...], _PerList]


class RawBatch(Fields, frozen=True):
    """A whole batch that nobody here has checked yet. Its last three fields are as in a `Post`."""

    salt: Hash
    labels: bytes
    lengths: bytes
    bodies: bytes


class Batches(Fields, frozen=True, tag="batches"):
    period: Number
    batches: Annotated[tuple[RawBatch, ...], _PerList]


class WantSeal(Fields, frozen=True, tag="want seal"):
    nonce: Short


class Seal(Fields, frozen=True, tag="seal"):
    nonce: Short
    calls: Quorum


class WantFile(Fields, frozen=True, tag="want file"):
    path: Text
    offset: Number


class FilePart(Fields, frozen=True, tag="file part"):
    """`size` is the whole file's, or None if there is no such file."""

    path: Text
    offset: Number
    size: Number | None
    data: bytes


Request = Hello | Post | PostAfter | Claim | Accuse | Order | HandoverOrder | Ready | WantStatus
BatchReply = Verdict | Shared | Rejected | Busy | Missing
Reply = (
    Now | BatchReply | OrderReport | HandoverReport | HealthReport | Status | FilePart | HandedOver
)
PeriodWant = WantEndorsements | WantEvidence | WantPage | WantBatches
PeriodAnswer = Endorsements | Evidence | Page | FirstPage | Batches
Broadcast = Signed | Heartbeat | OrderNews | HandoverOrder | Time
PeerMessage = Broadcast | PeriodWant | PeriodAnswer | WantSeal | Seal
Message = Request | Reply | PeerMessage | WantFile

encode: Callable[[Fields | tuple[Fields, ...]], bytes] = msgspec.msgpack.Encoder().encode


def decoder(kind: Any) -> Callable[[bytes | memoryview], Any]:
    """A function from bytes to a `kind`, which raises only `Invalid`."""
    decode = msgspec.msgpack.Decoder(kind).decode

    def checked(data: bytes | memoryview) -> Any:
        try:
            return decode(data)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise Invalid(f"malformed message: {str(error)[:200]}") from None

    return checked


decode_message: Callable[[bytes | memoryview], Message] = decoder(Message)
decode_statement: Callable[[bytes], Statement] = decoder(Statement)
