"""One board's periods in order, from an empty first to the final one."""

from bb_mq import Item, Receipt, Refused
from bb_mq.board.indexing.index import Contents
from tests.deployment.support import cli
from tests.fleet.support import (
    certify_at_peer1_alone,
    check_boards,
    check_promises,
    close,
    connect,
    frozen,
    kill,
    log_of,
    post_all,
    rival,
    stopped,
    votes,
    wait_for_status,
    wait_until_whole,
)
from tests.support import wait_until


def test_an_empty_period_publishes_a_valid_checkpoint(fleet):
    done = cli(fleet.folder, "close")
    assert done.stdout.split("\n")[1] == "1"
    assert check_boards(fleet, 1) == {}
    fingerprint = done.stderr.partition("Fingerprint: ")[2].strip()
    assert fingerprint and fingerprint in cli(fleet.folder, "audit").stdout


def test_unequal_records_go_through_the_fallback(fleet):
    period, liar = wait_for_status(fleet, "peer1", bool).period, fleet.deployment.peer("peer4")
    with stopped(fleet, "peer4-peer"):
        item = certify_at_peer1_alone(fleet.deployment, liar.keys(), period)
        assert close(fleet) == period
    assert item.key in [key for key, _, _ in check_boards(fleet, period)]


def test_a_peer_that_was_away_for_many_periods_catches_up_and_signs(fleet):
    first, receipts = votes(600), []
    with connect(fleet) as client:
        with stopped(fleet, "peer2-peer", "peer2-publisher"):
            for items in (first, [], votes(3), votes(300)):
                receipts += post_all(client, items)
                period = close(fleet)
        wait_for_status(fleet, "peer2", lambda s: (s.published, s.state) == (period, "signing"))
        with frozen(fleet, "peer1-peer"):
            outcomes = list(client.post_many([*votes(1), rival(first[0])]))
            assert list(map(type, outcomes)) == [Receipt, Refused]
            close(fleet)
    check_promises(fleet, [*receipts, outcomes[0]])


def test_running_peers_whose_indexes_all_rot_still_refuse_a_clash(fleet):
    old, peers = votes(20), fleet.deployment.peers
    with connect(fleet) as client:
        receipts = post_all(client, old)
        close(fleet)
        wait_until_whole(fleet)
        for peer in peers:
            wait_until(lambda peer=peer: is_indexed(peer))
            with frozen(fleet, f"{peer.name}-peer"):
                for path in peer.index_folder.glob("run-*"):
                    with path.open("r+b") as file:
                        file.write(bytes(path.stat().st_size))
        assert [type(each) for each in client.post_many(map(rival, old))] == [Refused] * 20
        receipts += post_all(client, [old[0], *votes(1)])
    check_promises(fleet, receipts)
    for peer in peers:
        assert "index is built again" in str(log_of(fleet, f"{peer.name}-peer"))
        assert peer.index_folder.stat().st_mode & 0o077 == 0


def is_indexed(peer):
    size = int((peer.board / "checkpoint").read_text().split("\n")[1])
    return Contents.load(peer.index_folder).size == size


def test_kinds_can_be_closed_and_opened_and_then_the_election_ends(fleet):
    early, late = votes(2)
    cancel = Item(kind="cancel", key=early.key, body=b"")
    with connect(fleet) as client:
        receipts = post_all(client, [early])
        cli(fleet.folder, "close", "--then-only", "Cancel")
        assert "takes no items of kind vote" in next(client.post_many([late])).reason
        receipts += post_all(client, [cancel, early])
        cli(fleet.folder, "close", "--then-all")
        receipts += post_all(client, [late])
        assert "The election has ended" in cli(fleet.folder, "close", "--final").stderr
        kill(fleet, "peer1-peer", "peer2-peer")
        assert next(client.post_many(votes(1))).reason == "the election has ended"
    check_boards(fleet, wait_for_status(fleet, "peer3", lambda s: s.final).published, receipts)
    assert "no period to close" in cli(fleet.folder, "close", expect=1).stderr
