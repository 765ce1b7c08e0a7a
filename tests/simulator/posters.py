"""Those who send requests: a real `Poster`, and a caller that sends whatever it is told to."""

from collections import defaultdict
from math import inf

import msgspec

from bb_mq.crypto import merkle
from bb_mq.formats.item import Entry, Item
from bb_mq.protocol.poster.poster import Poster
from bb_mq.protocol.poster.signposts import Signposts
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.batch import name_of, pack_numbers, post_message, salt_of
from bb_mq.protocol.wire.orders import order_message
from tests.simulator.oracle import FOLLOWED_TRULY, NO_FALSE_BLAME, Violation
from tests.simulator.signatures import keys_of
from tests.simulator.succession import peer_set


def item(kind, key, body="a"):
    return Item(kind=kind, key=key, body=body.encode())


def entry_of(item):
    return Entry.of(item).encode()


class RawCaller:
    """A dishonest poster, or the operator."""

    wake_at = inf

    def __init__(self, world, name):
        self.world, self.keys, self.index = world, keys_of(name), len(world.nodes)
        self.name = name
        self.permitted = next((p.kinds for p in world.access.posters if p.name == name), ())
        self.inbox, self.replies = [], []
        world.nodes.append(self)

    def run(self):
        self.replies += self.inbox
        self.inbox = []

    def send(self, peers, request):
        if type(request) is m.Claim and request.mask:
            self.world.oracle.on_claim(request.name, masks.unpack(request.mask))
        self.world.network.send(self.index, peers, request)

    def batch(self, items, period, forged=False):
        """A post of these items, and its name."""
        world, by_entry = self.world, {entry_of(each): each.body for each in items}
        entries, nonce = sorted(by_entry), world.rng.randbytes(8)
        root, bodies = merkle.root(merkle.leaf_hashes(entries)), [by_entry[e] for e in entries]
        salt = salt_of(self.keys.link_key, nonce)
        name = name_of(world.manifest, period, salt, len(entries), root)
        world.oracle.on_batch(name, period, entries, () if forged else self.permitted)
        signature = (keys_of("forger") if forged else self.keys).sign(post_message(name))
        labels = b"\n".join(entry[:-33] for entry in entries)
        lengths = pack_numbers(list(map(len, bodies)))
        post = m.Post(
            period, nonce, len(entries), root, signature, labels, lengths, b"".join(bodies)
        )
        return post, name

    def post(self, peers, items, period=1, forged=False):
        post, name = self.batch(items, period, forged)
        self.send(peers, post)
        return name

    def order(self, peers, period, final=False, only=None):
        self.send(peers, self.signed_order(period, final, only))

    def signed_order(self, period, final=False, only=None):
        order = m.Order(self.keys.sign_key, period, self.world.tick, final, only)
        return self._sign(order, self.world.grounds.orders)

    def signed_handover(self, period, heir):
        order = m.HandoverOrder(self.keys.sign_key, period, self.world.tick, heir.manifest.board_id)
        return self._sign(order, self.world.consent.orders)

    def _sign(self, order, given):
        signature = self.keys.sign(order_message(self.world.manifest, order))
        order = msgspec.structs.replace(order, signature=signature)
        if self in self.world.operators:
            given.add(order)
        return order


class _Shelf:
    def __init__(self, world):
        self._world, self._receipts = world, {}
        self.labels = set()  # of all that it has ever held

    def put(self, receipts):
        for label, receipt in receipts:
            self._receipts.setdefault(label, receipt)
            self.labels.add(label)
            self._world.admission.receipts.append(receipt)

    def get(self, label):
        return str(self._receipts.get(label, ""))

    def forget(self, up_to_period):
        self._receipts = {k: r for k, r in self._receipts.items() if r.period > up_to_period}


class _WatchedPoster(Poster):
    """Tells the oracle which batches each submitted item went out in."""

    def __init__(self, node):
        super().__init__(node.world.manifest, node.keys, node.world.rng.randbytes(16), node.shelf)
        self._node = node
        self.attempts = defaultdict(list)

    def _launch(self, submission, positions, now, earlier=None, deferrals=0):
        super()._launch(submission, positions, now, earlier, deferrals)
        name, pending = next(reversed(self._pending.items()))
        entries = sorted(submission.entries[position] for position in positions)
        self._node.world.oracle.on_batch(
            name, pending.attempt.period, entries, self._node.permitted
        )
        self._node.world.reached["post repeated in a later period"] += bool(
            earlier and not deferrals
        )
        self._node.world.reached["deferred post repeated"] += bool(deferrals)
        for position in positions:
            self.attempts[submission, position].append((self._node.world.oracle, name))


class HonestPoster(RawCaller):
    def __init__(self, world, name):
        super().__init__(world, name)
        self.shelf = _Shelf(world)
        self.poster = _WatchedPoster(self)
        self.unfinished, self.liars = 0, []
        self._signposts = Signposts(world.manifest)

    def on_connected(self, peer):
        self.poster.on_connected(peer)
        self.wake_at = self.world.now

    def submit(self, items, timeout_seconds=30.0):
        now = self.wake_at = self.world.now
        self.unfinished += 1
        return self.poster.submit(items, now, now + timeout_seconds)

    def run(self):
        inbox, self.inbox = self.inbox, []
        for peer, reply in inbox:
            if type(reply) is not m.HandedOver:
                self.poster.on_reply(peer, reply, self.world.now)
            elif successor := self._signposts.on_signpost(peer, reply):
                self._follow(successor)
                break
        world, poster = self.world, self.poster
        output = poster.turn(world.now)
        self.wake_at = poster.deadline()
        for peers, request in output.sends:
            self.send(peers, request)
        for peer in output.liars:
            self.liars.append(peer)
            if not world.hosts[peer].lies:
                raise Violation(NO_FALSE_BLAME, f"a poster says that peer {peer} lied")
        for submission in output.finished:
            self.unfinished -= 1
            for position, outcome in enumerate(submission.outcomes):
                world.log(f"{self.index} learns {outcome!r}")
                attempts = poster.attempts.pop((submission, position), [])
                world.oracle.on_outcome(submission.entries[position], outcome, attempts)

    def _follow(self, successor):
        """As `client/session.py` does. Whatever the old peers still send is lost."""
        old, heir = self.world, self.world.heir
        if not heir or successor != peer_set(heir.manifest):
            raise Violation(FOLLOWED_TRULY, f"{self.name} is sent to {successor.addresses}")
        old.log(f"{self.index} follows the board")
        place = heir.poster_places[old.poster_places.index(self.index)]
        stand_in = heir.nodes[place]
        stand_in.world, stand_in.index, old.nodes[self.index] = old, self.index, stand_in
        self.world, self.index, heir.nodes[place] = heir, place, self
        self._signposts = Signposts(successor.manifest)
        self.poster.follow(successor.manifest, self.shelf)
