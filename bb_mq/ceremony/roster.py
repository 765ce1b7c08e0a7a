"""Who takes part in a ceremony, and the checks on their files that any party can repeat.

A party is blamed only for what bears its signature. Where the files cannot tell which of two
parties is at fault, the error names both.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, SealedBox

from bb_mq.ceremony.messages import (
    BadDeal,
    Body,
    Complaint,
    Deal,
    Equivocation,
    Hello,
    Message,
    Stamp,
    Terms,
    check_address,
    digest,
    step_of,
)
from bb_mq.crypto import bls, ed25519
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.tags import prefixed, tag

Inbox = Mapping[str, Message[Any]]  # by the name that an error should give each file
SHARE_BYTES = 32


class Cheated(Invalid):
    """A party signed what no honest one would. `complaint` proves it to the others."""

    def __init__(self, reason: str, complaint: Complaint) -> None:
        super().__init__(reason)
        self.complaint = complaint


def check_file(terms: Terms, ceremony: bytes, source: str, message: Message[Any]) -> None:
    """Raise unless this is an intact file of this ceremony, whoever holds its key."""
    sender, step = message.sender, message.step
    if not message.stamp.is_on(step, message.ceremony, sender):
        raise Invalid(
            f"{source}: the signature on this {step} of {sender} does not match, so the file was "
            f"changed after it was made. Ask {sender} to send it again"
        )
    if message.ceremony != ceremony:
        raise Invalid(
            f"{source}: this {step} of {sender} is stale: it belongs to ceremony "
            f"{short(message.ceremony)}, and this one is {short(ceremony)}. Remove it, and ask "
            f"{sender} for its file of this ceremony"
        )
    if sender not in terms.names:
        raise Invalid(f"{source}: {sender} is not a party to this ceremony")


def check_hello(hello: Message[Hello]) -> None:
    body = hello.body
    try:
        if body.terms.id != hello.ceremony:
            raise InputError("its terms are not those of the ceremony")
        check_address(body.address)
        sound = all(map(ed25519.is_sound_link_key, (body.link_key, body.box_key)))
        if not sound or not ed25519.is_sound_key(hello.key):
            raise InputError("it holds a malformed or weak key")
    except InputError as error:
        raise Invalid(f"{hello.sender} signed a wrong hello: {error}") from None


def in_order[B: Body](
    terms: Terms, kind: type[B], found: Mapping[str, Message[B]]
) -> list[Message[B]]:
    if missing := [name for name in terms.names if name not in found]:
        raise Unavailable(
            f"the {step_of(kind)} of {', '.join(missing)} is missing. Every party must take part: "
            "run this step again with all of the files"
        )
    return [found[name] for name in terms.names]


def possession_message(ceremony: bytes, dealer: str, commitment: bytes) -> bytes:
    """Signed with a dealer's secret, so that nobody deals a key derived from the others' keys."""
    return tag("ceremony possession") + ceremony + prefixed(dealer.encode()) + commitment


def short(identifier: bytes) -> str:
    return identifier[:6].hex()


@dataclass(frozen=True)
class Roster:
    """Every party's checked hello, in the order of the terms."""

    hellos: tuple[Message[Hello], ...]

    @property
    def terms(self) -> Terms:
        return self.hellos[0].body.terms

    @property
    def ceremony(self) -> bytes:
        return self.hellos[0].ceremony

    @cached_property
    def stamps(self) -> tuple[Stamp, ...]:
        return tuple(hello.stamp for hello in self.hellos)

    def hello_of(self, name: str) -> Message[Hello]:
        return self.hellos[self.terms.names.index(name)]

    def gather[B: Body](self, kind: type[B], inbox: Inbox) -> dict[str, Message[B]]:
        """The files of one step, by sender. A complaint among the files ends the ceremony."""
        found: dict[str, Message[B]] = {}
        for source, message in inbox.items():
            check_file(self.terms, self.ceremony, source, message)
            sender = message.sender
            if message.key != self.hello_of(sender).key:
                raise Invalid(
                    f"{source}: this {message.step} of {sender} is not signed by the key in its "
                    f"hello. It is forged, or {sender} joined twice and one of the two is stale"
                )
            if isinstance(message.body, Complaint):
                self._judge(sender, message.body)
            elif isinstance(message.body, kind):
                first = found.setdefault(sender, message)
                if first is not message:
                    self.compare(message.step, sender, first.stamp, message.stamp, source)
        return found

    def compare(self, step: str, name: str, held: Stamp, shown: Stamp, where: str) -> None:
        """Raise if two good stamps of `name` are on different bodies.

        Signatures are not compared: a signer can make many for one body.
        """
        if held.digest != shown.digest:
            raise Cheated(
                f"{name} is two-faced: it signed two different {step}s for this ceremony, "
                f"{short(held.digest)} and {short(shown.digest)} (seen in {where})",
                Complaint(name, Equivocation(step, (held, shown))),
            )

    def check_deal(self, dealer: str, deal: Deal, stamp: Stamp) -> None:
        """Check the public parts of a deal: all but the shares in its sealed boxes."""
        if fault := self._deal_fault(dealer, deal):
            raise Cheated(
                f"{dealer} signed a wrong deal: {fault}", Complaint(dealer, BadDeal(deal, stamp))
            )
        for name, held, shown in zip(self.terms.names, self.stamps, deal.hellos, strict=True):
            self._check_same_key(name, shown, dealer)
            self.compare("hello", name, held, shown, f"the deal of {dealer}")

    def open_share(self, dealer: str, deal: Deal, stamp: Stamp, to: str, box_secret: bytes) -> int:
        """The share that a checked deal holds for `to`."""
        peer = self.terms.names.index(to)
        try:
            opened = SealedBox(PrivateKey(box_secret)).decrypt(deal.shares[peer])
        except CryptoError:
            fault = "cannot be decrypted"
        else:
            share = int.from_bytes(opened)
            in_range = len(opened) == SHARE_BYTES and share < bls.ORDER
            if in_range and bls.public_key(share) == bls.share_key_of(deal.commitments, peer):
                return share
            fault = "does not match its commitments"
        raise Cheated(
            f"{dealer} signed a wrong deal: its share for {to} {fault}",
            Complaint(dealer, BadDeal(deal, stamp, box_secret)),
        )

    def _deal_fault(self, dealer: str, deal: Deal) -> str | None:
        names, threshold = self.terms.names, self.terms.threshold
        # One commitment more would raise the threshold unseen, and no t peers could ever sign.
        if len(deal.commitments) != threshold:
            return f"it has {len(deal.commitments)} commitments, and must have exactly {threshold}"
        if len(deal.shares) != len(names) or len(deal.hellos) != len(names):
            return f"it is not made out to exactly the {len(names)} parties"
        try:
            for commitment in deal.commitments:
                bls.check_key(commitment)
        except Invalid:
            return "one of its commitments is not a BLS key"
        claim = possession_message(self.ceremony, dealer, deal.commitments[0])
        if not bls.verify(deal.commitments[0], claim, deal.possession):
            return "its proof of possession does not match"
        for name, held, shown in zip(names, self.stamps, deal.hellos, strict=True):
            if shown != held and not shown.is_on("hello", self.ceremony, name):
                return f"it cites a hello that {name} did not sign"
        return None

    def _check_same_key(self, name: str, shown: Stamp, reporter: str) -> None:
        # Nothing but its hello ties a key to a name, so a second key proves nothing about either.
        if shown.key != (held := self.hello_of(name).key):
            raise Invalid(
                f"{reporter} has the key {short(shown.key)} for {name}, and you have "
                f"{short(held)}. Either {name} sent out two hellos, or one was replaced on its way "
                f"or by {reporter}. Ask {name} which key is its own, and start a new ceremony"
            )

    def _judge(self, reporter: str, complaint: Complaint) -> NoReturn:
        """Repeat the check that `reporter` says failed, and blame whichever party is wrong."""
        accused, proof = complaint.accused, complaint.proof
        if accused not in self.terms.names:
            raise Invalid(f"{reporter} signed a false complaint, against no party to this ceremony")
        where = f"the complaint of {reporter}"
        if isinstance(proof, Equivocation):
            if all(stamp.is_on(proof.step, self.ceremony, accused) for stamp in proof.stamps):
                for stamp in proof.stamps:
                    self._check_same_key(accused, stamp, reporter)
                if proof.step in ("hello", "deal", "confirmation"):
                    self.compare(proof.step, accused, *proof.stamps, where)
        elif proof.stamp.digest == digest(proof.deal) and proof.stamp.is_on(
            "deal", self.ceremony, accused
        ):
            self._check_same_key(accused, proof.stamp, reporter)
            self.check_deal(accused, proof.deal, proof.stamp)
            if _opens(proof.box_secret, self.hello_of(reporter).body.box_key):
                try:
                    self.open_share(accused, proof.deal, proof.stamp, reporter, proof.box_secret)
                except Cheated as fault:
                    raise Invalid(f"{fault}, as {where} proves. Start a new ceremony") from None
        raise Invalid(f"{reporter} signed a false complaint: it proves nothing against {accused}")


def _opens(secret: bytes, key: bytes) -> bool:
    return len(secret) == ed25519.KEY_BYTES and ed25519.link_public(secret) == key
