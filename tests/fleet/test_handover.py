"""Real fleets that hand over, driven below the commands."""

import threading
from contextlib import ExitStack

import pytest
from msgspec.structs import replace

from bb_mq import Refused
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.times import dates_of
from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.deployment.peer_sets import write_approval
from bb_mq.formats.keys import Keys
from bb_mq.protocol.wire.messages import HandoverOrder
from bb_mq.protocol.wire.orders import order_message
from bb_mq.supervision.supervise import down, up
from bb_mq.transport.switchboard import Switchboard
from tests.fleet.support import ask, close, connect, post_all, rival, votes
from tests.fleets import Fleet, running_fleet
from tests.support import wait_until


def standing_by(stack, old, folder, peers):
    present = Deployment.open(old.folder)
    options = {"origin": old.manifest.origin, "predecessor": present.current(), "throwaway": True}
    new = create(folder, peers=peers, **options)
    new.access_file.path.write_bytes(present.access_file.path.read_bytes())
    for role in ("poster", "operator"):
        present.own_keys(role).save(new.key_file(role))
    stack.callback(down, new)
    up(new)
    write_approval(present.approval_file, new.current(), last_period=100)
    return Fleet(folder)


def hand_over(old, new):
    keys, period = old.deployment.operator_keys(), max(s.period for s in ask(old) if s)
    order = HandoverOrder(keys.sign_key, period, 0, new.manifest.board_id)
    order = replace(order, signature=keys.sign(order_message(old.manifest, order)))
    with Switchboard(old.manifest, old.deployment.addresses, keys) as peers:
        wait_until(lambda: peers.tell(order) or (peers.statuses(0.5) and peers.successor), 120)
    wait_until(lambda: all(s and s.state == "signing" for s in ask(new)), 120)


def test_a_running_client_follows_and_old_votes_still_clash(tmp_path):
    with ExitStack() as stack:
        old = stack.enter_context(running_fleet(tmp_path))
        client = stack.enter_context(connect(old))
        receipts = post_all(client, before := votes(300))
        close(old)
        old.supervisor("stop", "peer4-peer")
        new = standing_by(stack, old, tmp_path / "new", 3)
        done, failures = threading.Event(), []

        def keep_posting():
            try:
                while not done.wait(0.05):
                    receipts.extend(post_all(client, votes(3)))
            except AssertionError as error:
                failures.append(error)

        (poster := threading.Thread(target=keep_posting)).start()
        try:
            hand_over(old, new)
            wait_until(lambda: str(receipts[-1]).startswith("bbr2."))
        finally:
            done.set()
            poster.join()
        assert not failures and client.manifest == new.manifest
        with pytest.raises(Refused, match="clashes"):
            client.post(rival(before[0]))
        last = close(new)

        board = Board.open(old.manifest, FolderSource(new.deployment.peers[0].board))
        assert (board.manifest, board.period) == (new.manifest, last)
        assert board.size == len(receipts) + last
        for receipt in (receipts[0], receipts[-1]):
            receipt.verify(board.manifest)
        assert (new.deployment.peers[0].board / f"times/{last - 1}").exists()

        old.supervisor("start", "peer4-peer")  # it has missed it all
        for peer in old.deployment.peers:
            wait_until(lambda peer=peer: not Keys.load(peer.key_file).share_secret)
        followed = Board.open(old.manifest, FolderSource(old.deployment.peers[3].board))
        assert followed.period == last
        wait_until(lambda: dates_of(followed).newest_at)
        with connect(old) as later:
            assert later.manifest == new.manifest
