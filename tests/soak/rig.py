"""A fleet under load that has a file of every sort, and the things that a trial does to it."""

import json
import secrets
import socket
from contextlib import ExitStack, contextmanager

from bb_mq.deployment.create import create
from bb_mq.formats.files import write_durably
from bb_mq.protocol.poster.attempt import Attempt
from bb_mq.protocol.poster.submitting import prepare
from bb_mq.protocol.wire.messages import Accuse, Share, Verdict, decode_statement
from bb_mq.supervision.programs import programs_of
from bb_mq.supervision.supervise import down, up
from bb_mq.supervision.supervisord import Supervisord
from bb_mq.transport.switchboard import Switchboard
from tests.fleet.support import Load, ask, check_boards, close, connect, post_all, votes
from tests.fleets import Fleet
from tests.soak.damage import DISKS, files_of, own_disk
from tests.support import signed_as, wait_until

_PLANTED = 3, "bad share"  # the one accusation that is expected


class Rig(Fleet):
    def __init__(self, folder):
        super().__init__(folder)
        self.peers, self.receipts, self.load = self.deployment.peers, [], None

    def post(self, items):
        with connect(self) as client:
            self.receipts += post_all(client, items)
        return items

    def stop(self, peer):
        names = [program.name for program in programs_of(peer)]
        Supervisord(self.folder).stop(*names[1:])
        Supervisord(self.folder).stop(names[0])

    def start(self, peer):
        Supervisord(self.folder).start(*(program.name for program in programs_of(peer)))

    def endorses(self, peer, item):
        """Post to this peer alone. None if it gives no verdict, as one that does not sign."""
        keys, status = self.deployment.poster_keys(), ask(self)[peer.index]
        if not (status and status.period):
            return None
        prepared = prepare(self.manifest.rules, [item], 0)
        attempt = Attempt(
            self.manifest, keys, *prepared, status.period, secrets.token_bytes(8), None
        )
        with Switchboard(self.manifest, self.deployment.addresses, keys) as board:
            for _ in range(5):  # only a repeat gets a verdict on a batch that was accepted
                if found := board.ask([peer.index], attempt.post, _is_verdict, 0.1):
                    rows = decode_statement(found[peer.index].endorsement.payload).rows
                    return any(dict(rows)[attempt.name])
        return None

    def plant_evidence(self):
        """Show the first three peers a bad share by the fourth."""
        liar = self.peers[_PLANTED[0]]
        share = signed_as(self.manifest, liar.index, liar.keys(), Share(1, 1, bytes(32), b"bad"))
        keys = self.deployment.poster_keys()
        with Switchboard(self.manifest, self.deployment.addresses, keys) as board:

            def all_hold_it():
                board.ask([0, 1, 2], Accuse(share), bool, 0.1)
                return all(status and status.accused for status in ask(self)[:3])

            wait_until(all_hold_it)
        wait_until(lambda: all(files_of(peer.folder, "evidence") for peer in self.peers[:3]))

    @contextmanager
    def unreachable(self, peer):
        """Nobody can connect to this peer, though it still hears the others."""
        path = self.folder / "addresses.json"
        saved = path.read_text()
        with ExitStack() as stack:
            text = saved
            for address in self.deployment.addresses[peer.index]:
                deaf = stack.enter_context(socket.socket())
                deaf.bind(("127.0.0.1", 0))
                wrong = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
                text = text.replace(json.dumps(address), json.dumps(wrong))
            assert text != saved
            write_durably(path, text.encode())
            stack.callback(write_durably, path, saved.encode())
            yield

    def check_all(self):
        """Every board passes an audit and holds every receipt, and nobody has signed twice."""
        receipts = self.receipts + self.load.receipts
        check_boards(self, close(self), receipts)
        accused = {(a.peer, a.offence) for s in ask(self) if s for a in s.accused}
        assert accused <= {_PLANTED}
        return len(receipts)


def _is_verdict(message):
    return isinstance(message, Verdict)


@contextmanager
def running_rig(folder):
    """Where it may, it gives each of the first three peers' folders a disk of its own."""
    deployment = create(folder / "fleet", peers=4, throwaway=True)
    with ExitStack() as stack:
        for peer in deployment.peers[:3]:
            for disk in DISKS:
                stack.enter_context(own_disk(peer.folder / disk))
        stack.callback(down, deployment)
        up(deployment)
        rig = Rig(deployment.folder)
        for count in (600, 30):
            rig.post(votes(count))
            check_boards(rig, close(rig))
        rig.load = stack.enter_context(Load(rig, batch_items=10, pause_seconds=0.4))
        yield rig
