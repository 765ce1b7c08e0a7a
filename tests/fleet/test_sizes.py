"""Boards of other sizes than four, each with as many peers down as it tolerates."""

import pytest

from bb_mq import Receipt, Refused, Unknown
from tests.fleet.support import check_boards, close, connect, frozen, post_all, rival, votes
from tests.fleets import running_fleet


@pytest.mark.parametrize(("peers", "threshold"), [(1, 1), (5, 4), (7, 5)])
def test_it_takes_the_threshold_and_no_more(tmp_path, peers, threshold):
    workers = [f"peer{number}-peer" for number in range(1, peers + 1)]
    first, second = votes(300), votes(2)
    with running_fleet(tmp_path, peers) as fleet, connect(fleet) as client:
        assert fleet.manifest.threshold == threshold
        receipts = post_all(client, first)
        with frozen(fleet, *workers[threshold:]):
            assert close(fleet) == 1
            outcomes = list(client.post_many([second[0], rival(first[0])]))
            assert list(map(type, outcomes)) == [Receipt, Refused]
            with frozen(fleet, workers[0]), connect(fleet, 0.5) as hasty, pytest.raises(Unknown):
                hasty.post(second[1])
        receipts += post_all(client, second)
        assert len(check_boards(fleet, close(fleet), receipts)) == 302
