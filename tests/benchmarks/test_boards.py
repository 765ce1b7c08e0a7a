"""A board that the harness writes directly is one that a fleet and an auditor accept."""

from dataclasses import replace

import pytest

from bb_mq import Client, Item, Refused
from bb_mq.client.control import close_period
from bb_mq.deployment.create import create
from bb_mq.supervision.supervise import down, up
from benchmarks.boards import prefill
from tests.support import bb_mq


def test_a_fleet_goes_on_from_a_written_board(tmp_path):
    deployment = create(tmp_path / "fleet")
    samples = prefill(deployment, items=1001, periods=2)
    try:
        up(deployment)
        with Client.open(deployment.folder) as client:
            for item in samples:
                with pytest.raises(Refused):
                    client.post(replace(item, body=b"another vote"))
            assert client.post(Item(kind="vote", key="new", body=b"")).period == 3
        assert close_period(deployment, timeout_seconds=120).checkpoint.head.size == 1002 + 3
        bb_mq("audit", "--dir", deployment.folder)
    finally:
        down(deployment)
