"""A board of the release is upgraded in place, and loses a peer that never ran anything newer."""

import json
import shutil
from dataclasses import replace

import pytest

from tests.fleets import Fleet
from tests.release.mixed import post, receipts_for, votes
from tests.release.released import PRESENT
from tests.web.serving import fetch


@pytest.mark.long
def test_a_released_board_replaces_a_peer_that_is_gone_for_good(released, tmp_path):
    folder, link = tmp_path / "fleet", tmp_path / "environment"
    link.symlink_to(released.prefix)  # moving it is, to the programs, an upgrade in place
    released.bb_mq("init", folder)
    token = released.bb_mq("token", "new", "kiosk", "--dir", folder).stdout.strip()
    first = shutil.copy(folder / "manifest.json", tmp_path)
    fleet, (published, unpublished, later) = Fleet(folder), votes(3)
    try:
        replace(released, prefix=link).bb_mq("up", "--dir", folder)
        receipts = receipts_for(released, folder, [published])
        released.bb_mq("close", "--dir", folder)
        receipts += receipts_for(released, folder, [unpublished])
        for job in ("peer", "publisher", "store"):
            fleet.supervisor("stop", f"peer2-{job}")
        shutil.rmtree(folder / "peers/peer2")

        link.unlink()
        link.symlink_to(PRESENT.prefix)
        refusal = fleet.run("replace-peer", "peer2", expect=1).stderr
        assert "Too old for a handover: peer1, peer3, peer4" in refusal
        for name in ("peer1", "peer3", "peer4"):
            for job in ("peer", "publisher"):
                fleet.supervisor("restart", f"{name}-{job}")
        assert "Restarting the web worker" in fleet.run("replace-peer", "peer2").stderr

        second_votes = [(kind, key, "another") for kind, key, _ in (published, unpublished)]
        (outcomes,) = post(PRESENT, folder, second_votes)
        assert len(outcomes) == 2 and all("clashes" in str(each) for each in outcomes)
        answer = fetch(
            fleet.deployment.web.url,
            "/v1/items",
            "POST",
            json.dumps({"kind": "vote", "key": later[1], "body": ""}),
            authorization=f"Bearer {token}",
            content_type="application/json",
        )
        assert answer.status == 200
        assert fleet.status()["spare"] == 1
    finally:
        fleet.run("down")
    where = ("--manifest", first, "--board", folder / "peers/peer2/board")
    PRESENT.bb_mq("audit", *where)
    PRESENT.bb_mq("verify", "-", *where, input="\n".join(receipts))
