"""One party's three rounds, free of I/O. Each round's file goes to every other party.

1. Hello: fresh keys and an address, under the terms.
2. Deal: commitments to a random polynomial of degree t - 1, a proof of possession of its constant
   term, and its value for each party in a sealed box.
3. Confirmation: the stamps of the deals received, and the id of the board that they make.

A party's share is the sum of the values dealt to it. The group's secret is the sum of the constant
terms, which nobody ever adds up. Files stand in for a broadcast channel because each round cites
the stamps of the one before: a party that sends different files to different parties has signed
both, and is caught.
"""

import secrets
from dataclasses import dataclass, field, replace
from itertools import combinations

from nacl.public import PublicKey, SealedBox

from bb_mq.ceremony.messages import (
    Body,
    Confirmation,
    Deal,
    Hello,
    Message,
    Terms,
    check_address,
    sign,
)
from bb_mq.ceremony.roster import (
    SHARE_BYTES,
    Inbox,
    Roster,
    check_file,
    check_hello,
    in_order,
    possession_message,
    short,
)
from bb_mq.crypto import bls, ed25519
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.directory import Address
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest, Member


@dataclass(frozen=True)
class Result:
    """What the deals give one party. It may be used once `Party.finish` has passed."""

    roster: Roster
    deals: tuple[Message[Deal], ...]
    manifest: Manifest
    keys: Keys
    confirmation: Message[Confirmation]


@dataclass(frozen=True)
class Party:
    keys: Keys
    box_secret: bytes = field(repr=False)
    hello: Message[Hello]

    @classmethod
    def create(cls, terms: Terms, name: str, address: Address) -> Party:
        if name not in terms.names:
            raise InputError(f"{name[:60]!r} is not among the peers: {', '.join(terms.names)}")
        check_address(address)
        keys, box_secret = Keys.generate(), secrets.token_bytes(ed25519.KEY_BYTES)
        hello = Hello(terms, keys.link_key, ed25519.link_public(box_secret), address)
        return cls(keys, box_secret, sign(keys, terms.id, name, hello))

    @property
    def name(self) -> str:
        return self.hello.sender

    def sign[B: Body](self, body: B) -> Message[B]:
        return sign(self.keys, self.hello.ceremony, self.name, body)

    def meet(self, inbox: Inbox) -> Roster:
        """Check everybody's hello."""
        terms = self.hello.body.terms
        found, sources = {self.name: self.hello}, {self.name: "the one made here"}
        for source, message in inbox.items():
            check_file(terms, self.hello.ceremony, source, message)
            if isinstance(message.body, Hello):
                check_hello(message)
                first = found.setdefault(message.sender, message)
                earlier = sources.setdefault(message.sender, source)
                if (first.key, first.body) != (message.key, message.body):
                    raise Invalid(
                        f"there are two different hellos of {message.sender}: {earlier} and "
                        f"{source}. One is stale or forged, or {message.sender} is two-faced"
                    )
        hellos = in_order(terms, Hello, found)
        for one, other in combinations(hellos, 2):
            if _keys_in(one) & _keys_in(other):
                raise Invalid(f"{one.sender} and {other.sender} claim the same key")
        return Roster(tuple(hellos))

    def deal(self, roster: Roster) -> Message[Deal]:
        """Deal a new polynomial, which is forgotten on return: our own share is boxed too.

        Send only one deal, ever. A second would be proof that this party is two-faced.
        """
        polynomial = [1 + secrets.randbelow(bls.ORDER - 1) for _ in range(roster.terms.threshold)]
        commitments = tuple(map(bls.public_key, polynomial))
        claim = possession_message(roster.ceremony, self.name, commitments[0])
        shares = tuple(
            SealedBox(PublicKey(hello.body.box_key)).encrypt(
                bls.share_of(polynomial, peer).to_bytes(SHARE_BYTES)
            )
            for peer, hello in enumerate(roster.hellos)
        )
        return self.sign(Deal(roster.stamps, commitments, bls.sign(polynomial[0], claim), shares))

    def confirm(self, roster: Roster, inbox: Inbox) -> Result:
        """Check everybody's deal, ours included, and add them up."""
        found = roster.gather(Deal, inbox)
        stamps, share = {}, 0
        for dealer, deal in found.items():
            stamps[dealer] = stamp = deal.stamp
            roster.check_deal(dealer, deal.body, stamp)
            share += roster.open_share(dealer, deal.body, stamp, self.name, self.box_secret)
        deals = tuple(in_order(roster.terms, Deal, found))
        manifest = _manifest(roster, deals)
        confirmation = Confirmation(tuple(stamps[d.sender] for d in deals), manifest.board_id)
        keys = replace(self.keys, share_secret=share % bls.ORDER)
        return Result(roster, deals, manifest, keys, self.sign(confirmation))

    def finish(self, result: Result, inbox: Inbox) -> None:
        """Raise unless every party confirms the same deals, and so the same board."""
        roster, ours = result.roster, result.confirmation.body
        found = roster.gather(Confirmation, {"the one made here": result.confirmation, **inbox})
        for reporter, confirmation in found.items():
            theirs = confirmation.body
            lie = f"{reporter} signed a false confirmation"
            if len(theirs.deals) != len(ours.deals):
                raise Invalid(f"{lie}: it lists {len(theirs.deals)} deals, not {len(ours.deals)}")
            for name, held, shown in zip(roster.terms.names, ours.deals, theirs.deals, strict=True):
                if shown == held:
                    continue
                if shown.key != held.key or not shown.is_on("deal", roster.ceremony, name):
                    raise Invalid(f"{lie}: it cites a deal that {name} did not sign")
                roster.compare("deal", name, held, shown, f"the confirmation of {reporter}")
            if theirs.board_id != ours.board_id:
                raise Invalid(
                    f"{lie}: it names the board {short(theirs.board_id)}, and the deals that it "
                    f"cites make {short(ours.board_id)}"
                )
        in_order(roster.terms, Confirmation, found)


def _keys_in(hello: Message[Hello]) -> set[bytes]:
    return {hello.key, hello.body.link_key, hello.body.box_key}


def _manifest(roster: Roster, deals: tuple[Message[Deal], ...]) -> Manifest:
    columns = zip(*(deal.body.commitments for deal in deals), strict=True)
    commitments = [bls.add_keys(column) for column in columns]
    members = tuple(
        Member(hello.sender, hello.key, bls.share_key_of(commitments, peer), hello.body.link_key)
        for peer, hello in enumerate(roster.hellos)
    )
    terms = roster.terms
    manifest = Manifest(
        terms.origin, terms.threshold, commitments[0], members, terms.rules(), terms.succession()
    )
    manifest.check()
    return manifest
