"""A faulty peer that says what it is told to say, and nothing else."""

from msgspec.structs import replace

from bb_mq.formats.checkpoint import Head
from bb_mq.formats.receipt import receipt_message
from bb_mq.protocol.closing.records import page_digest
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.orders import first_page_digest
from tests.simulator.host import Host
from tests.simulator.reading import body_of
from tests.support import signed_as


class Puppet(Host):
    lies = True

    def __init__(self, world, index):
        super().__init__(world, index)
        self.keys = world.keys[index]
        self.pages = {}
        self._numbered = 0

    def start(self):
        """No real peer runs here."""

    def run(self):
        inbox, self.inbox = self.inbox, []
        for source, message in inbox:
            self.serve_page(source, message)

    def send(self, targets, message):
        self.world.network.send(self.index, targets, message)

    def sign(self, body):
        signed = signed_as(self.world.manifest, self.index, self.keys, body)
        self.world.grounds.on_signed(self, signed, body)
        return signed

    def say(self, targets, body):
        self.send(targets, signed := self.sign(body))
        return signed

    def beat(self, targets, **fields):
        """Peers ask for pages only from those whom they hear."""
        self.send(targets, replace(m.Heartbeat(0, (), (), (), (), b"", (), ()), **fields))

    def echo(self, peer):
        """From now on, second each step that this peer takes to close a period."""

        def on_sent(host, message):
            if host.index == peer and type(message) is m.Signed:
                match body := body_of(message):
                    case m.Call() | m.Vote() | m.Commit():
                        self.say([peer], body)
                    case m.Cosignature():
                        self.say([peer], self.cosignature(body.period, Head(body.size, body.root)))

        self.world.on_sent = on_sent

    def endorsement(self, name, mask=None, number=None):
        period, entries = self.world.oracle.batches[name]
        self._numbered += 1
        row = name, masks.pack(masks.full(len(entries)) if mask is None else mask)
        return m.Endorsement(period, self._numbered - 1 if number is None else number, (row,))

    def share(self, period, size, root, bad=False):
        message = receipt_message(self.world.manifest, period, size, root)
        return m.Share(period, size, root, self.keys.share(b"bad" if bad else message))

    def cosignature(self, period, head, bad=False):
        manifest = self.world.manifest
        share = self.keys.share(b"bad" if bad else head.group_message(manifest))
        return m.Cosignature(period, *head, self.keys.sign(head.text(manifest)), share)

    def record(self, period, rows=(), final=False, carried=None):
        """A record with one page of items, which we will hand to whoever asks."""
        page = m.Page(period, tuple((name, masks.pack(mask)) for name, mask in rows), b"")
        self.pages[digest := page_digest(page)] = page
        if carried:
            kind = m.KindsPage if type(carried) is m.OpenKinds else m.HandoverPage
            first = kind(period, carried, digest)
            self.pages[digest := first_page_digest(first)] = first
        return m.Value(digest, final)

    def serve_page(self, source, message):
        if type(message) is m.WantPage and message.digest in self.pages:
            self.send([source], self.pages[message.digest])
