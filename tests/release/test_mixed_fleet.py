"""Released and present peers, clients and operators work together.

The tests that share `fleet` tell one story in order, in which it is upgraded peer by peer. Each
can also run alone.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import pytest

from tests.release.mixed import Load, mixed_fleet, post, receipts_for, suspended, together, votes
from tests.release.released import PRESENT
from tests.support import wait_until

BOTH = ["released", "present"]


@pytest.fixture(scope="module")
def installs(released):
    return {"released": released, "present": PRESENT}


@pytest.fixture(scope="module")
def fleet(released, tmp_path_factory):
    with mixed_fleet(tmp_path_factory.mktemp("fleet"), released, [released] * 4) as fleet:
        yield fleet


@pytest.fixture
def mixed(fleet, released):
    """The shared fleet, with peers 1 and 3 released, and peers 2 and 4 present."""
    for peer in fleet.peers[1::2]:
        if peer.install == released:
            upgrade_in_place(peer)
    assert [peer.install for peer in fleet.peers] == [released, PRESENT] * 2
    return fleet


def upgrade_in_place(peer):
    """As the manual says. The released supervisord stays, with the configuration that it has."""
    peer.switch_to(PRESENT)
    peer.run("restart", peer.name, "web")


def upgrade_while_down(peer):
    peer.run("down")
    peer.switch_to(PRESENT)
    peer.run("up")


def upgrade_under_load(fleet, released, peers):
    with Load(fleet.folder, [released, PRESENT]) as load:
        for peer, upgrade in zip(peers, [upgrade_in_place, upgrade_while_down], strict=True):
            before = peer.pids()
            upgrade(peer)
            fleet.wait_until_level()
            after = peer.pids()
            assert all(after[program] != pid for program, pid in before.items())
            peer.check_code()
            load.wait_for_more()
    fleet.close(released)
    fleet.check_boards(load.receipts)


def outcomes_of(install, folder, *batches):
    return [[each["outcome"] for each in batch] for batch in post(install, folder, *batches)]


def check_client(install, folder):
    """Receipts, repeats, clashes with earlier items and within a batch, and refusals."""
    many, (a, b, c) = votes(300), votes(3)
    receipts = receipts_for(install, folder, many)
    rival, audit = ("vote", a[1], "another"), ("audit", many[7][1], "")
    assert outcomes_of(
        install,
        folder,
        [a, rival, b, audit, many[0], ("cancel", many[1][1], ""), ("poem", "A-1", ""), c],
        [rival],
        [a],
    ) == [
        ["receipt", "clash", "receipt", "clash", "receipt", "receipt", "refused", "receipt"],
        ["clash"],
        ["receipt"],
    ]
    return many, receipts


def check_only_cancellations_are_taken(install, folder):
    (vote,) = votes(1)
    ((refusal, receipt),) = post(install, folder, [vote, ("cancel", vote[1], "")])
    assert (refusal["outcome"], receipt["outcome"]) == ("refused", "receipt")
    assert "takes no items of kind vote" in refusal["reason"]


def check_the_election_has_ended(install, folder):
    ((outcome,),) = post(install, folder, [("cancel", "A-1", "")])
    assert outcome == {"outcome": "refused", "reason": "the election has ended"}


def test_the_present_client_and_operator_work_with_released_peers(fleet, released):
    assert fleet.running(released) == fleet.peers
    many, receipts = check_client(PRESENT, fleet.folder)
    fleet.close(PRESENT, "--then-only", "cancel")
    check_only_cancellations_are_taken(PRESENT, fleet.folder)
    fleet.close(PRESENT, "--then-all")
    assert outcomes_of(PRESENT, fleet.folder, [("vote", many[2][1], "another")]) == [["clash"]]
    assert PRESENT.status(fleet.folder)["spare"] == 1
    fleet.check_boards(receipts)


def test_two_peers_are_upgraded_under_load_with_no_failed_post(fleet, released):
    upgrade_under_load(fleet, released, fleet.peers[1::2])


@pytest.mark.parametrize("name", BOTH)
def test_a_mixed_fleet_takes_posts_and_closes_kinds(mixed, installs, name):
    """A quorum is three, so each receipt and each checkpoint takes peers of both releases."""
    install = installs[name]
    _, receipts = check_client(install, mixed.folder)
    mixed.close(install, "--then-only", "cancel")
    mixed.wait_for(lambda report: report["only"] == ["cancel"])
    check_only_cancellations_are_taken(install, mixed.folder)
    mixed.close(install, "--then-all")
    mixed.wait_for(lambda report: report["only"] is None)
    mixed.check_boards(receipts)


@pytest.mark.long
@pytest.mark.parametrize("name", BOTH)
def test_a_peer_catches_up_from_the_other_release_and_falls_back_with_it(mixed, installs, name):
    """One peer misses some periods and a vote. The other of its release leaves before it returns.

    So it can copy only from the other release. It also sees just two endorsements of that vote,
    which leaves no three records equal, and the period can close only by the fallback.
    """
    install = installs[name]
    late, gone = mixed.running(install)
    stayers = [peer for peer in mixed.peers if peer.install != install]
    period = mixed.wait_until_level()
    late.run("down")
    receipts = receipts_for(install, mixed.folder, votes(600))
    # Peer p + 1 leads view 1 of period p. Over both cases, each release leads once.
    missed = 2 if mixed.peers[(period + 3) % 4] in stayers else 3
    for _ in range(missed):
        mixed.close(install)
    receipts += receipts_for(install, mixed.folder, votes(1))
    gone.run("down")
    late.run("up")
    three = [late, *stayers]
    assert mixed.wait_until_level(three) == period + missed

    # A peer reports its view until the period is published, so the publishers are held back.
    publishers = together(lambda peer: peer.pids()["publisher"], three)
    with ThreadPoolExecutor(1) as pool:
        with suspended(publishers):
            closing = pool.submit(mixed.close, install)
            mixed.wait_for(lambda report: (report["view"] or 0) > 0, three)
        closing.result()
    gone.run("up")
    mixed.wait_until_level()
    mixed.check_boards(receipts)


def test_status_names_the_peers_that_are_too_old(mixed, released):
    assert PRESENT.status(mixed.folder)["too_old"] == [p.name for p in mixed.running(released)]


def test_the_other_two_are_upgraded_under_load_with_no_failed_post(mixed, released):
    upgrade_under_load(mixed, released, mixed.running(released))
    assert mixed.running(PRESENT) == mixed.peers
    wait_until(lambda: not PRESENT.status(mixed.folder)["too_old"])


@pytest.mark.parametrize("name", BOTH)
def test_either_operator_ends_the_election_on_a_mixed_fleet(installs, name, released, tmp_path):
    with mixed_fleet(tmp_path, released, [released, PRESENT] * 2) as fleet:
        receipts = receipts_for(installs[name], fleet.folder, votes(5))
        assert "The election has ended" in fleet.close(installs[name], "--final").stderr
        fleet.wait_for(lambda report: report["final"])
        for install in installs.values():
            check_the_election_has_ended(install, fleet.folder)
        fleet.check_boards(receipts)


def test_the_release_runs_and_checks_a_whole_election_on_present_peers(released, tmp_path):
    folder = tmp_path / "election"

    def run(*arguments, **options):
        return released.bb_mq("--dir", folder, *arguments, **options)

    released.bb_mq("init", folder)
    try:
        PRESENT.bb_mq("up", "--dir", folder)
        status = released.status(folder)
        for peer in status["peers"]:
            PRESENT.check_runs(peer["pids"]["peer"])
        many, receipts = check_client(released, folder)
        (tmp_path / "first").write_text(run("close", "--then-only", "cancel").stdout, "utf-8")
        check_only_cancellations_are_taken(released, folder)
        assert outcomes_of(released, folder, [("cancel", many[5][1], "")]) == [["receipt"]]
        assert "The election has ended" in run("close", "--final").stderr
        check_the_election_has_ended(released, folder)

        _, key, body = many[5]
        for board in ([], ["--board", status["web"]]):  # the peers' folders, then over HTTP
            run("audit", "--since", tmp_path / "first", *board)
            answer = json.loads(run("lookup", key, "--json", *board).stdout)
            assert answer["final"]
            assert [(i["kind"], i["period"], i["body_sha256"]) for i in answer["items"]] == [
                ("vote", 1, sha256(body.encode()).hexdigest()),
                ("cancel", 2, sha256(b"").hexdigest()),
            ]
        run("verify", "-", "--board", status["web"], input="\n".join(receipts))
        PRESENT.bb_mq("lookup", key, "--dir", folder, "--proof", tmp_path / "proof.json")
        run("verify", tmp_path / "proof.json")
    finally:
        PRESENT.bb_mq("down", "--dir", folder)
